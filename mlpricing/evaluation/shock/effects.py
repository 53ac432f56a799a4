"""Effects of a shock, from observed values and counterfactual paths."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from mlpricing.data.series.panel import Array

QUANTILES = (0.025, 0.5, 0.975)
_BATCHES = 10

Status = Literal["normal", "below", "above", "undecided", "no data"]


@dataclass(frozen=True)
class Effect:
    """Σ observed / Σ counterfactual - 1, over the steps that have an observed value."""

    effect: float
    lower: float
    upper: float
    p_value: float
    observed: float
    counterfactual: float
    steps: int

    def status(self, band: float) -> Status:
        """Normal only if the whole interval is in the band: a wide one is no evidence of that."""
        if np.isnan(self.effect):
            return "no data"
        if -band <= self.lower and self.upper <= band:
            return "normal"
        if self.upper < 0:
            return "below"
        return "above" if self.lower > 0 else "undecided"


def measure_effect(observed: Array, paths: Array, steps: NDArray[np.int64]) -> Effect:
    """`paths` has a row for each posterior draw, and its columns match `observed`."""
    steps = steps[~np.isnan(observed[steps])]
    actual, sums = float(observed[steps].sum()), paths[:, steps].sum(axis=1)
    low, median, high = (float(value) for value in np.quantile(sums, QUANTILES))
    if median <= 0:
        return Effect(np.nan, np.nan, np.nan, np.nan, actual, np.nan, len(steps))
    # The observed sum counts as one more draw, so that no p-value is exactly zero.
    tail = (min((sums <= actual).sum(), (sums >= actual).sum()) + 1) / (len(sums) + 1)
    return Effect(
        effect=actual / median - 1,
        lower=actual / high - 1,
        upper=actual / low - 1 if low > 0 else np.inf,
        p_value=min(1.0, 2 * float(tail)),
        observed=actual,
        counterfactual=median,
        steps=len(steps),
    )


def excess(observed: Array, paths: Array, steps: NDArray[np.int64]) -> dict[str, float]:
    """Σ observed - Σ counterfactual, with its 95% interval."""
    steps = steps[~np.isnan(observed[steps])]
    gaps = observed[steps].sum() - paths[:, steps].sum(axis=1).clip(0)
    low, median, high = np.quantile(gaps, QUANTILES) if len(steps) else np.full(3, np.nan)
    return {"excess": float(median), "excess_lower": float(low), "excess_upper": float(high)}


def effect_draws(observed: Array, paths: Array, steps: NDArray[np.int64]) -> Array:
    """The effect under each path. A path that sums to nothing counts as the least that does not."""
    steps = steps[~np.isnan(observed[steps])]
    sums = paths[:, steps].sum(axis=1)
    return np.asarray(observed[steps].sum() / sums.clip(sums[sums > 0].min(initial=np.inf)) - 1)


def simulation_error(observed: Array, paths: Array, steps: NDArray[np.int64]) -> float:
    """The Monte Carlo standard error of the interval's ends, as a share of its width."""
    sums = paths[:, steps[~np.isnan(observed[steps])]].sum(axis=1)
    ends = [np.quantile(sums[batch::_BATCHES], QUANTILES[::2]) for batch in range(_BATCHES)]
    width = np.ptp(np.quantile(sums, QUANTILES))
    error = np.std(ends, axis=0, ddof=1).mean() / np.sqrt(_BATCHES)
    return float(error / width) if width > 0 else 0.0


def pointwise_effects(observed: Array, paths: Array) -> dict[str, Array]:
    """For each step the counterfactual, observed less it, and the running sum of that."""
    lower, median, upper = _bands(paths).clip(0)
    running = _bands(np.where(np.isnan(observed), 0, observed - paths).cumsum(axis=1))
    return {
        "observed": observed,
        "counterfactual": median,
        "lower": lower,
        "upper": upper,
        "difference": observed - median,
        "difference_lower": observed - upper,
        "difference_upper": observed - lower,
        "cumulative": running[1],
        "cumulative_lower": running[0],
        "cumulative_upper": running[2],
    }


def back_to_normal(statuses: Sequence[Status]) -> int | None:
    """The first normal stretch after the last that was clearly above or below, if there is one."""
    departed = [at for at, status in enumerate(statuses) if status in ("above", "below")]
    later = range(departed[-1] + 1 if departed else 0, len(statuses))
    return next((at for at in later if statuses[at] == "normal"), None)


def _bands(paths: Array) -> Array:
    # Sorting is several times quicker than np.quantile, and as good with this many draws.
    ranks = np.round(np.array(QUANTILES) * (len(paths) - 1)).astype(int)
    return np.sort(paths.T)[:, ranks].T

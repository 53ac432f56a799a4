"""Whether prices that are fitted to several periods are at the level of the base period."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtr, stdtrit

from mlpricing.data.training.rows import Rows
from mlpricing.models.multiplicative import fit_multipliers
from mlpricing.premium.multiplicative import band_keys, numbered, parameters_of
from mlpricing.premium.period import PricePeriod, among
from mlpricing.scoring.factors import Factor

# A smaller gap is not worth a warning, and so many rows are enough to find a larger one.
_LEAST_GAP = 0.02
_MOST_ROWS = 500_000
# In standard errors of a normal deviate. Three tests share the chance of a false warning.
_BEYOND_CHANCE = 3.2
# An amount and what it is measured by. Frequency or severity alone often shows a trend sooner.
_RATIOS = (("cost", "exposure"), ("claims", "exposure"), ("cost", "claims"))


@dataclass(frozen=True)
class LevelGap:
    """The actual cost of `periods` is 1 + `gap` times what pooled prices expect."""

    periods: tuple[str, ...]
    gap: float
    # Actual over fitted cost, for each stretch of periods as long as the target.
    by_period: dict[str, float]


def level_gap(
    rows: Rows,
    factors: Sequence[Factor],
    period: PricePeriod,
    periods: Sequence[str],
    cell_rows: bool,
) -> LevelGap | None:
    """Measure the gap, if it is beyond chance. `periods` are those of `rows`, in time order."""
    used = [at for at in periods if at in period.fitted or at in period.span]
    blocks = period.blocks(used)
    tested = period.span
    if period.incomplete and period.covered_months < period.target_months / 2:
        tested = tuple(at for at in used if blocks[at] in (-1, 0))
    if set(tested) >= set(used):
        return None
    every = 1 + rows.one("count(*)")[0] // _MOST_ROWS
    rows = rows.where(f"{among(used)} AND key % {every} = 0")
    keys = {f"factor {name}": sql for name, sql in band_keys(rows, factors).items()}
    cells = rows.sums(_terms(rows), keys | {"period": "period"})
    # Where rows are cells, misfit would drown the noise, unless each has a multiplier of its own.
    groupings = [numbered(cells, own) for own in ([list(keys)] if cell_rows else zip(keys))]
    test = _Test(
        cells,
        groupings,
        cells["period"].isin(period.fitted).to_numpy(),
        cells["period"].isin(tested).to_numpy(),
    )
    expected = test.expected("cost", "exposure")
    gap = float(cells["cost"][test.tested].sum() / expected[test.tested].sum() - 1)
    if not abs(gap) > _LEAST_GAP or not any(test.is_clear(*ratio, gap) for ratio in _RATIOS):
        return None
    names = period.block_names(used)
    sums = cells[["cost"]].assign(expected=expected).groupby(cells["period"].map(names)).sum()
    by_period = (
        (sums["cost"] / sums["expected"]).reindex(list(dict.fromkeys(names.values()))).to_dict()
    )
    return LevelGap(tested, gap, by_period)


def _terms(rows: Rows) -> dict[str, str]:
    """`Rows.sums` weights each term once, and a square needs the weight twice."""
    plain = {"exposure": "exposure", "claims": rows.total("claims"), "cost": rows.total("fit_cost")}
    products = {
        f"{one} {other}": rows.weigh(f"{plain[one]} * {plain[other]}")
        for amount, volume in _RATIOS
        for one, other in ((amount, amount), (amount, volume), (volume, volume))
    }
    return plain | products | {"records": "1 / weight" if rows.weighted else "1"}


@dataclass(frozen=True)
class _Test:
    cells: pd.DataFrame
    groupings: list[np.ndarray]
    # For each cell, whether the prices are fitted on it, and whether they must suit it.
    fitted: np.ndarray
    tested: np.ndarray

    def expected(self, amount: str, volume: str) -> np.ndarray:
        amounts = self.cells[amount].to_numpy()
        volumes = self.cells[volume].to_numpy()
        fit = fit_multipliers(self.groupings, amounts * self.fitted, volumes * self.fitted)
        return volumes * fit.rates

    def is_clear(self, amount: str, volume: str, direction: float) -> bool:
        """Whether the tested cells depart from the fit in that direction, beyond chance."""
        cells = self.cells
        groupings = [*self.groupings, numbered(self.cells, ["period"])]
        amounts = cells[amount].to_numpy()
        volumes = cells[volume].to_numpy()
        records = cells["records"].sum()
        freedom = records - parameters_of(groupings)
        if freedom < 1.5 or not volumes[self.fitted].any():
            return False
        rates = fit_multipliers(groupings, amounts, volumes).rates
        squares = cells[f"{amount} {amount}"] - rates * (
            2 * cells[f"{amount} {volume}"] - rates * cells[f"{volume} {volume}"]
        )
        expected = self.expected(amount, volume)
        share = expected[self.tested].sum() / expected[self.fitted].sum()
        # Periods share one dispersion: one that lacks large claims would understate its own.
        spread = (self.tested - share * self.fitted) ** 2 @ expected / expected.sum()
        error = np.sqrt(max(squares.sum(), 0.0) * records / freedom * spread)
        beyond = np.sign(direction) * (amounts - expected)[self.tested].sum()
        return bool(beyond > stdtrit(freedom, ndtr(_BEYOND_CHANCE)) * error)

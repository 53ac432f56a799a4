"""Tables that compare prices with actual cost, and with each other, on held-out cells."""

import dataclasses
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from mlpricing.data.database import literal
from mlpricing.data.small_cells import SmallCells
from mlpricing.data.training.rows import Rows
from mlpricing.evaluation.pricing.held_out_rows import HeldPrices
from mlpricing.models.sample import Sample
from mlpricing.scoring.factors import Factor

_FACTORS_TO_PAIR = 10
_FOR_ERRORS = ("cost_squares", "rows", "records", "paid_rows")
# With fewer rows that have a cost, their own spread says too little for an interval.
_FEWEST_PAID_ROWS = 10


@dataclass(frozen=True)
class HeldOut:
    """Cells that no model had seen when it priced them, and each model's pure premiums."""

    factors: Sequence[Factor]
    codes: np.ndarray
    exposure: np.ndarray
    cost: np.ndarray
    premiums: Mapping[str, np.ndarray]
    # Each cell's further sums, by the names in _FOR_ERRORS.
    sums: Mapping[str, np.ndarray]
    unit_weight: float = 1.0
    small: SmallCells = field(default_factory=SmallCells)
    # How much wider an interval is than if every row were another member's.
    widening: float = 1.0

    @classmethod
    def of(
        cls, samples: Sequence[Sample], premiums: Mapping[str, Sequence[np.ndarray]]
    ) -> "HeldOut":
        return cls(
            factors=samples[0].factors,
            codes=np.vstack([sample.codes for sample in samples]),
            exposure=np.concatenate([sample["exposure"] for sample in samples]),
            cost=np.concatenate([sample["cost"] for sample in samples]),
            premiums={label: np.concatenate(own) for label, own in premiums.items()},
            sums={name: np.concatenate([own[name] for own in samples]) for name in _FOR_ERRORS},
            unit_weight=samples[0].unit_weight,
        )

    @classmethod
    def of_rows(cls, rows: Rows, prices: Mapping[str, HeldPrices], small: SmallCells) -> "HeldOut":
        """Gather the prices, by label, with intervals that allow for the members of `rows`."""
        samples = [sample for sample, _ in next(iter(prices.values()))]
        premiums = {label: [rates.premium for _, rates in own] for label, own in prices.items()}
        return dataclasses.replace(cls.of(samples, premiums), small=small, widening=_widening(rows))

    def by_group(self, groups: np.ndarray) -> tuple[pd.DataFrame, pd.DataFrame]:
        """For each group with exposure, what happened; and the models' premiums.

        The first has `exposure`, the `actual` premium, its `relative_error`, and `low` and `high`
        for 95%. A small group has only its exposure.
        """
        exposure = np.bincount(groups, self.exposure)
        present = np.flatnonzero(exposure)

        def mean(amount: np.ndarray) -> np.ndarray:
            return np.bincount(groups, amount)[present] / exposure[present]

        squares, rows, records, paid = (
            np.bincount(groups, self.sums[name])[present] for name in _FOR_ERRORS
        )
        size = exposure[present]
        cost = mean(self.cost)
        cost[self.small.hidden(records, size)] = np.nan
        variance = np.maximum(squares / size - cost**2, 0) * self.unit_weight / rows
        enough = (paid * records / rows >= _FEWEST_PAID_ROWS) & (variance > 0)
        error = self.widening * np.sqrt(variance) / np.where(enough, cost, np.nan)
        # A mean of skewed costs is nearer to normal on the log scale.
        interval = {"low": cost * np.exp(-1.96 * error), "high": cost * np.exp(1.96 * error)}
        columns = {"exposure": size, "actual": cost, "relative_error": error} | interval
        actual = pd.DataFrame(columns, present)
        priced = {label: mean(premium * self.exposure) for label, premium in self.premiums.items()}
        return actual, pd.DataFrame(priced, present)

    def by_factor(self, column: int) -> tuple[pd.DataFrame, pd.DataFrame]:
        return self.by_group(self.factors[column].positions(self.codes[:, column]))

    def by_tenth(self, key: np.ndarray) -> tuple[pd.DataFrame, pd.DataFrame]:
        """By tenths of exposure in the order of `key`. Equal keys stay together."""
        rank = np.unique(key, return_inverse=True)[1]
        exposure = np.bincount(rank, self.exposure)
        middle = (np.cumsum(exposure) - exposure / 2) / exposure.sum()
        return self.by_group((10 * middle).astype(int).clip(0, 9)[rank])

    def sources_of_difference(self, model: str, baseline: str) -> pd.Series:
        """The share of the variance of log(model / baseline) that each factor or pair explains."""
        weight = self.exposure / self.exposure.sum()
        rest = np.log(self.premiums[model] / self.premiums[baseline])
        rest -= weight @ rest
        whole = weight @ rest**2
        shares = {}
        if whole < 1e-12:
            return pd.Series(dtype=float)

        def take_best(groupings: dict[str, np.ndarray], count: int) -> None:
            """Greedy, so that what two factors both explain is counted once."""
            nonlocal rest
            for _ in range(min(count, len(groupings))):
                means = {name: _group_means(of, rest, weight) for name, of in groupings.items()}
                name = max(means, key=lambda name: means[name][1])
                rest = rest - means[name][0][groupings.pop(name)]
                shares[name] = means[name][1] / whole

        bands = {
            factor.name: factor.positions(column)
            for factor, column in zip(self.factors, self.codes.T, strict=True)
        }
        take_best(dict(bands), _FACTORS_TO_PAIR)
        pairs = {
            f"{one} × {other}": pd.factorize(bands[one] * (bands[other].max() + 1) + bands[other])[
                0
            ]
            for one, other in itertools.combinations(list(shares), 2)
        }
        take_best(pairs, 4)
        return pd.Series(shares).sort_values(ascending=False)


def _widening(rows: Rows) -> float:
    """Measure how much more the total cost varies over whole members, or groups, than over rows."""
    if rows.one_each and rows.unit == "key":
        return 1.0
    exposure, cost = rows.sums({"exposure": "exposure", "cost": rows.total("cost")}).iloc[0]
    residual = rows.weigh(f"{rows.total('cost')} - exposure * {literal(float(cost / exposure))}")
    units = f"""SELECT sum({residual}) AS whole, sum(({residual}) ** 2) AS apart
        FROM {rows.source} GROUP BY {rows.unit}"""
    query = f"SELECT sum(whole * whole), sum(apart) FROM ({units})"
    [(whole, apart)] = rows.connection.execute(query).fetchall()
    # The last digits of a parallel sum differ from run to run.
    return round(max(whole / apart, 1.0) ** 0.5, 4) if apart else 1.0


def _group_means(
    groups: np.ndarray, values: np.ndarray, weight: np.ndarray
) -> tuple[np.ndarray, float]:
    """The groups' weighted means, and the sum of squares that they explain."""
    size = np.bincount(groups, weight)
    means = np.bincount(groups, values * weight) / np.where(size > 0, size, 1)
    return means, float(size @ means**2)

"""What the `premium` section takes from forecast experiments: factors, and the exposure."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mlpricing.config.loading import load_experiment
from mlpricing.config.premium import Forecasted, ForecastFactor
from mlpricing.config.pricing import PricingExperiment
from mlpricing.data.series.loading import load_panel
from mlpricing.data.series.panel import Panel
from mlpricing.data.training.rows import Rows
from mlpricing.errors import InputError
from mlpricing.premium.cell_table import CellTable, cell_table, factor_columns
from mlpricing.premium.period import PricePeriod
from mlpricing.premium.projection import continued, growth, recovery_in, steps_in
from mlpricing.premium.target import Enrolment
from mlpricing.progress import warn

# Beyond this ratio, the enrolment series and the members' exposure hardly count the same thing.
_SAME_POPULATION = 1.25
# Series are totals if their shares are this close to their cells' shares of the portfolio.
_IN_PROPORTION = 0.05
# Where the series' growth differs by less, it does not matter how they are weighted.
_SAME_GROWTH = 0.01

# The table of each linked forecast, by the path of its experiment.
Forecasts = Mapping[str, pd.DataFrame]


@dataclass(frozen=True)
class LinkedSeries:
    """A linked forecast's history, and the steps of the target period."""

    path: str
    what: str
    panel: Panel
    horizon: int
    target: np.ndarray
    year_starts: int | None

    def values(self, forecasts: Forecasts) -> np.ndarray:
        return continued(self.panel, forecasts[self.path], self.horizon)

    def steps(self, periods: Sequence[str]) -> np.ndarray:
        return steps_in(periods, self.panel, self.horizon, self.what, self.year_starts)


@dataclass(frozen=True)
class FactorSeries:
    series: LinkedSeries
    base: np.ndarray
    # What each series is multiplied by in their total.
    weights: np.ndarray
    # Whether several series are added up only because they hold whole numbers.
    guessed: bool = False

    def factor(self, forecasts: Forecasts, shock: float) -> float:
        """The growth from base to target. `shock` is what was taken out of the base period."""
        series, values = self.series, self.series.values(forecasts)
        total = self.weights @ values
        found = growth(total, self.base, series.target, series.what)
        if self.guessed:
            _warn_of_guess(series, values, self.base, found)
        if recovery := recovery_in(total, self.base, found, shock):
            net = (1 + found) / (1 + recovery) - 1
            warn(
                f"{series.what}: the series shows the base period's shock of {shock:+.1%}, which "
                f"`shock` has already taken out. Of its growth of {found:+.1%}, {recovery:+.1%} is "
                f"taken for the recovery, so the factor is {net:+.1%}. To settle it, give a number."
            )
            return net
        return found


@dataclass(frozen=True)
class ExposureSeries:
    """The forecast of members, its cells, and the cell of each series."""

    series: LinkedSeries
    table: CellTable
    cell: np.ndarray

    def enrolment(self, forecasts: Forecasts, period: PricePeriod) -> Enrolment:
        members = self.series.values(forecasts)[:, self.series.target].mean(axis=1).clip(0)
        if not members.any():
            raise InputError(f"{self.series.what}: it forecasts no members in {period.target}")
        return Enrolment(self.table, np.bincount(self.cell, members) * period.target_months / 12)


def factor_series(
    link: ForecastFactor,
    part: str,
    name: str,
    experiment: PricingExperiment,
    rows: Rows,
    period: PricePeriod,
) -> FactorSeries:
    """`rows` are those of the base period."""
    key = f"premium.{part}_factors.{name}"
    if period.base is None:
        raise InputError(f"{key}: a forecast needs data.period or premium.base_period")
    series = _linked(link, key, period, experiment.data.year_starts)
    # An index states costs in the money of one period, even where prices stand for several.
    indexed = part == "severity" and experiment.data.index is not None
    base = series.steps(
        period.span if period.base in period.span and not indexed else [period.base]
    )
    panel = series.panel
    if len(panel.names) == 1 or panel.weights is not None or link.totals:
        return FactorSeries(series, base, panel.shares)
    history = continued(panel, None, series.horizon)
    if (
        weights := _cost_weights(series, history[:, base].mean(axis=1), experiment, rows)
    ) is not None:
        return FactorSeries(series, base, weights)
    if (panel.values[panel.observed] % 1).any():
        raise InputError(
            f"{series.what} has {len(panel.names)} series, and averages cannot be added up. Give "
            f"that experiment a `data.weight`, such as members. For totals, set {key}.totals."
        )
    return FactorSeries(series, base, panel.shares, guessed=True)


def exposure_series(
    link: Forecasted, experiment: PricingExperiment, rows: Rows, period: PricePeriod
) -> ExposureSeries:
    """Series columns named like factors make the cells. The other columns are summed over."""
    series = _linked(link, "premium.exposure", period, experiment.data.year_starts)
    if series.panel.weights is not None:
        raise InputError(f"{series.what} has a `data.weight`, so it holds averages, not members.")
    table, cell = _cells(series, experiment, rows)
    if empty := sorted(set(cell) - set(table.require_all(rows, series.what))):
        warn(
            f"{_locate(series, cell, empty[0])} has no member in the data ({len(empty)} cells have "
            "none). Their exposure counts at the mix of the other cells."
        )
    if period.span:
        _compare_members(series, experiment, rows, period)
    return ExposureSeries(series, table, cell)


def _linked(
    link: Forecasted, key: str, period: PricePeriod, year_starts: int | None
) -> LinkedSeries:
    what = f"{key}: {link.forecast}"
    try:
        linked = load_experiment(link.forecast)
        if linked.task != "forecast":
            raise InputError(f"{link.forecast} is a {linked.task} experiment, not a forecast")
        panel = load_panel(linked.data)
    except InputError as error:
        raise InputError(f"{key}: {error}") from None
    target = steps_in([str(period.target)], panel, linked.horizon, what, year_starts)
    return LinkedSeries(link.forecast, what, panel, linked.horizon, target, year_starts)


def _cells(
    series: LinkedSeries, experiment: PricingExperiment, rows: Rows
) -> tuple[CellTable, np.ndarray]:
    panel = series.panel
    columns = factor_columns(panel.levels, experiment.priced_factors)
    keys = [
        tuple(panel.levels[own][at] for own in columns.values()) for at in range(len(panel.names))
    ]
    places = {key: at for at, key in enumerate(dict.fromkeys(keys))}
    cell = np.array([places[key] for key in keys])
    labels = pd.DataFrame(list(places), columns=list(columns), index=range(len(places)))
    advice = "Their bands must not overlap."
    return cell_table(
        labels, experiment.data, rows, lambda at: _locate(series, cell, at), advice
    ), cell


def _locate(series: LinkedSeries, cell: np.ndarray, row: int) -> str:
    return f"{series.what}, series {series.panel.names[int((cell == row).argmax())]!r}"


def _cost_weights(
    series: LinkedSeries, at_base: np.ndarray, experiment: PricingExperiment, rows: Rows
) -> np.ndarray | None:
    """Weights that give each series' growth its share of the cost, if each has its own members.

    Series that are in proportion to their members' exposure, claims or cost are totals.
    """
    names = series.panel.names
    if set(names) == set(rows.benefits):
        places = [rows.benefits.index(name) for name in names]
        sizes = np.array(
            [rows.sums({str(i): f"{n}_{i}" for i in places}).iloc[0] for n in ("claims", "cost")]
        )
    else:
        try:
            table, cell = _cells(series, experiment, rows)
            table.require_all(rows, series.what)
        except InputError:
            return None
        if len(set(cell)) < len(names):
            return None
        terms = {
            "exposure": "raw_exposure",
            "claims": rows.total("claims"),
            "cost": rows.total("cost"),
        }
        sums = rows.sums(terms, table.groups("key"))
        found = table.rows_for(sums, "key")
        sizes = np.array([np.bincount(found, sums[name], len(names))[cell] for name in terms])
    if not (at_base > 0).all() or not sizes.sum(axis=1).all():
        return None
    shares = sizes / sizes.sum(axis=1, keepdims=True)
    if (np.abs(shares * at_base.sum() / at_base - 1) < _IN_PROPORTION).all(axis=1).any():
        return np.ones(len(names))
    return np.asarray(shares[-1] / at_base)


def _warn_of_guess(
    series: LinkedSeries, values: np.ndarray, base: np.ndarray, found: float
) -> None:
    before, after = (values[:, steps].mean(axis=1) for steps in (base, series.target))
    own = after[before > 0] / before[before > 0] - 1
    if np.ptp(own) > _SAME_GROWTH:
        warn(
            f"{series.what}: its series hold whole numbers, so they are added up as counts, for a "
            f"factor of {found:+.1%}. They grow by {own.min():+.1%} to {own.max():+.1%}. If they "
            "are averages, give that experiment a `data.weight`. If not, set `totals: true`."
        )


def _compare_members(
    series: LinkedSeries, experiment: PricingExperiment, rows: Rows, period: PricePeriod
) -> None:
    try:
        inside = dataclasses.replace(series, horizon=0).steps(period.span)
    except InputError:
        return
    members = continued(series.panel, None, 0)[:, inside].sum(axis=0).mean()
    counted = members * period.covered_months / 12
    exposure = rows.sums({"total": "raw_exposure"})["total"].iloc[0] / (experiment.sample or 1.0)
    if not 1 / _SAME_POPULATION < counted / exposure < _SAME_POPULATION:
        warn(
            f"premium.exposure: in {period.name} the series gives an exposure of {counted:,.0f} "
            f"years, and the data {exposure:,.0f}. Totals and the margin follow the series: "
            "check that it counts the same members, and that the data's exposure is in years."
        )

"""What the `premium` section takes from forecast experiments: factors, and the exposure."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mlpricing.config.loading import load_experiment
from mlpricing.config.premium import Forecasted, ForecastFactor
from mlpricing.config.pricing import PricingExperiment
from mlpricing.data.periods import period_spans
from mlpricing.data.series.loading import load_panel
from mlpricing.data.series.panel import Panel, fill_gaps
from mlpricing.data.training.rows import Rows
from mlpricing.errors import InputError
from mlpricing.premium.cell_table import CellTable, cell_table, factor_columns
from mlpricing.premium.period import PricePeriod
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
        """Give the growth from base to target. `shock` is what was taken out of the base period."""
        series = self.series
        values = series.values(forecasts)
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
    """Read the series behind a factor, and settle how they add up over the base `rows`."""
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
    weights = _cost_weights(series, history[:, base].mean(axis=1), experiment, rows)
    if weights is not None:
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
    """Read the series of members. Its columns that are named like factors make the cells."""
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
    specs = experiment.data.variables
    table = cell_table(labels, specs, rows, lambda at: _locate(series, cell, at), advice)
    return table, cell


def _locate(series: LinkedSeries, cell: np.ndarray, row: int) -> str:
    return f"{series.what}, series {series.panel.names[int((cell == row).argmax())]!r}"


def _cost_weights(
    series: LinkedSeries, at_base: np.ndarray, experiment: PricingExperiment, rows: Rows
) -> np.ndarray | None:
    """Weigh each series' growth by its share of the cost, if each has its own members.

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


def steps_in(
    periods: Sequence[str], panel: Panel, horizon: int, what: str, year_starts: int | None = None
) -> np.ndarray:
    """Find the steps that make up `periods`, which history and forecast must cover."""
    timeline = panel.timeline
    end = panel.length + horizon
    spans = period_spans(periods, year_starts)
    period = " to ".join(dict.fromkeys([periods[0], periods[-1]]))
    # One step beyond each end tells whether the period reaches past it.
    steps = range(-1, end + 1)
    if spans and timeline.date(0):
        first, after = spans[periods[0]][0], spans[periods[-1]][1]
        inside = [step for step in steps if first <= (timeline.date(step) or after) < after]
    else:
        inside = [step for step in steps if timeline.label(step) in periods]
    if not inside or inside[0] < 0 or inside[-1] == end:
        raise InputError(
            f"{what}: its {timeline.frequency} series and their forecast run from "
            f"{timeline.label(0)} to {timeline.label(end - 1)}, which does not cover {period}. "
            "Raise its `horizon`, or check premium.base_period and premium.target_period."
        )
    return np.array(inside)


def continued(panel: Panel, forecast: pd.DataFrame | None, horizon: int) -> np.ndarray:
    """Join each series to its forecast, with gaps bridged, and zero before it begins."""
    future = np.full((len(panel.names), horizon), np.nan)
    if forecast is not None:
        times = panel.timeline.labels(panel.length, panel.length + horizon)
        wide = forecast.pivot(index="series", columns="time", values="forecast")
        future = wide.reindex(index=list(panel.names), columns=times).to_numpy(float)
    values = fill_gaps(np.hstack([panel.values, future]))
    return np.where(np.arange(values.shape[1]) < panel.starts[:, None], 0.0, values)


def growth(total: np.ndarray, base: np.ndarray, target: np.ndarray, what: str) -> float:
    """Divide the target period's mean by the base period's, and take off 1."""
    before, after = (float(total[steps].mean()) for steps in (base, target))
    if not (before > 0 and after > 0):
        raise InputError(
            f"{what}: the series averages {before:g} in the base period and {after:g} in the "
            "target period. A factor needs both above 0, or it would be at or below -100%."
        )
    return after / before - 1


def recovery_in(total: np.ndarray, base: np.ndarray, found: float, shock: float) -> float:
    """Find the part of the growth `found` that only undoes the base period's `shock`.

    There is none if the series is nearer to its earlier course than to that course with the shock.
    """
    if not shock:
        return 0.0
    starts = range(base[0] - len(base), -1, -len(base))
    # A median, as the shock may have begun before the base period.
    earlier = [mean for at in starts[:5] if (mean := total[at : at + len(base)].mean()) > 0]
    if earlier:
        logs = np.log(earlier)
        ages = np.arange(1, len(logs) + 1)
        trend = np.median(-np.diff(logs)) if len(logs) > 1 else 0.0
        departure = np.log(total[base].mean()) - np.median(logs + trend * ages)
        if departure / np.log1p(shock) < 0.5:
            return 0.0
    # A forecast that recovers only in part, or not at all, has no more to take out.
    return sorted([0.0, found, 1 / (1 + shock) - 1])[1]

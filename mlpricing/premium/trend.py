"""The yearly trend, stated or estimated from the book's own years, and the error that it brings."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtri, stdtrit

from mlpricing.config.premium import Margin, TrendSection
from mlpricing.config.pricing import PricingExperiment
from mlpricing.data.periods import by_period, middles_of
from mlpricing.data.training.adjustments import index_factors
from mlpricing.data.training.prepare import PreparedRows
from mlpricing.data.training.rows import Rows
from mlpricing.errors import InputError
from mlpricing.models.multiplicative import fit_multipliers
from mlpricing.premium.level import level_gap
from mlpricing.premium.multiplicative import band_keys, numbered, with_cell_values
from mlpricing.premium.period import PricePeriod, among
from mlpricing.progress import say, warn
from mlpricing.scoring.factors import Factor

# How far a year of a large book commonly lies from its trend. It weighs unequal years against each
# other, and stands in where two years leave nothing to measure it by.
_USUAL_DEPARTURE = 0.02
# Years and factors may be correlated, so the fit needs more rounds than a total would.
_ROUNDS = 50
# From this ratio of likelihoods, Kass and Raftery (1995) call evidence positive.
_CLEARLY_LIKELIER = 3


@dataclass(frozen=True)
class YearLevels:
    """Each year's log of actual over expected cost, where members' factors alone set the latter."""

    # In years from the middle of the base period.
    times: np.ndarray
    logs: np.ndarray
    # The covariance that members' chance gives to `logs`.
    chance: np.ndarray
    # Each year's share of the expected cost.
    sizes: np.ndarray

    @property
    def _weights(self) -> np.ndarray:
        # A year's own variance rises with its own large claims, so the years share one.
        variance = (self.chance.diagonal() @ self.sizes**2) / self.sizes
        return 1 / (variance + _USUAL_DEPARTURE**2)

    @property
    def slope_weights(self) -> np.ndarray:
        """Give the weights on `logs` that make the least-squares slope."""
        centred = self.times - np.average(self.times, weights=self._weights)
        return self._weights * centred / (self._weights @ centred**2)

    def line_weights(self, time: float) -> np.ndarray:
        """Give the weights on `logs` that make the line's value at `time`."""
        mean = self._weights / self._weights.sum()
        return mean + (time - mean @ self.times) * self.slope_weights

    @property
    def slope(self) -> float:
        return float(self.slope_weights @ self.logs)

    def bears_out(self, rate: float) -> bool:
        """Tell whether the years are clearly likelier to have moved at `rate` than not at all."""
        weights = self.slope_weights
        variance = weights @ self.chance @ weights + _USUAL_DEPARTURE**2 * weights @ weights
        gain = self.slope**2 - (self.slope - math.log1p(rate)) ** 2
        return bool(gain > 2 * variance * math.log(_CLEARLY_LIKELIER))

    def departures(self) -> float:
        """Estimate how far years lie from the line, beyond their members' chance."""
        away = np.eye(len(self.times)) - np.array([self.line_weights(at) for at in self.times])
        form = away.T * self._weights @ away
        beyond = self.logs @ form @ self.logs - np.trace(form @ self.chance)
        return math.sqrt(max(beyond, 0) / np.trace(form))

    def error(
        self,
        time: float,
        weights: np.ndarray,
        counted: np.ndarray,
        confidence: float,
        departures: float | None,
    ) -> float:
        """Give the standard error of a forecast for `time` that puts these `weights` on the years.

        The members' chance in a forecast with the weights `counted` is left out, as the margin has
        it. Departures that are measured, not stated, are widened as Student's t is at `confidence`.
        """
        added = weights @ self.chance @ weights - counted @ self.chance @ counted
        # Members who renew tie the target to each year, as they tie earlier years as far apart.
        lags = np.arange(1, len(self.times))
        by_lag = [self.chance.diagonal(lag).mean() for lag in lags]
        added -= 2 * (weights - counted) @ np.interp(time - self.times, lags, by_lag)
        if departures is None:
            level = max(confidence, 0.6)
            widening = stdtrit(len(self.times) - 2, level) / ndtri(level)
            departures = widening * self.departures()
        # The target departs from the line, and so did each year that the forecast rests on.
        return math.sqrt(max(added, 0) + departures**2 * (1 + weights @ weights))


@dataclass(frozen=True, kw_only=True)
class Trend:
    """The trend that is charged."""

    rate: float
    estimated: bool
    # From the middle of the base period to that of the target.
    years: float
    # The multiplier from the level of the fitted years together to that of the base period.
    to_base: float = 1.0
    # Where that step is taken: the latest year's periods, and their cost per unit of exposure at
    # the base period's level. Each model's own step is to that.
    anchor: tuple[Sequence[str], float] | None = None
    # The relative standard error that it adds to the target's expected cost.
    error: float = 0.0
    # The content of trend.csv, where there are two years or more.
    by_year: pd.DataFrame | None = None

    @property
    def factors(self) -> dict[tuple[str, str], float]:
        """Give its steps on the way to the projected premium."""
        steps = {("severity", "trend"): (1 + self.rate) ** self.years - 1}
        if self.to_base != 1:
            return {("severity", "to_base_period"): self.to_base - 1} | steps
        return steps


@dataclass(frozen=True, kw_only=True)
class BookYears:
    """The levels of a book's years, their names, and the level of prices fitted to them all."""

    levels: YearLevels
    names: list[str]
    pooled: float
    # The periods of the year nearest the base, and their cost per unit of exposure at level 0.
    latest: list[str]
    latest_mean: float


def check_trend(section: TrendSection, period: PricePeriod) -> None:
    """Refuse to estimate from too few periods."""
    years = len(set(period.years(period.fitted).values()))
    least = 3 if section.departures is None else 2
    if section.rate != "estimate" or (years >= 2 and len(period.fitted) >= least):
        return
    found = f"{len(period.fitted)} ({', '.join(period.fitted[-3:])})" if period.fitted else "none"
    raise InputError(
        f"premium.trend: an estimate needs {least} periods of fitted rows, over more than one "
        f"year, and data.period gives {found}. State the yearly rate, as in `trend: 0.05`."
    )


def trend_of(
    section: TrendSection,
    experiment: PricingExperiment,
    prepared: PreparedRows,
    period: PricePeriod,
    factors: Sequence[Factor],
) -> Trend:
    """Settle the rate, the level that it starts from, and the error of the two."""
    is_indexed = experiment.data.index is not None
    years = period.years_ahead(indexed=is_indexed)
    of_rate = years * section.std_error
    book = book_years(experiment, prepared, period, factors)
    if book is None:
        if section.rate == "estimate":
            raise InputError("premium.trend: an estimate needs two years that have some cost")
        error = math.hypot(of_rate, math.sqrt(2) * (section.departures or 0))
        return Trend(rate=section.rate, estimated=False, years=years, error=error)

    levels = book.levels
    timed = bool(period.time_controls) or experiment.data.period in experiment.data.factors
    counted = np.eye(len(levels.times))[np.abs(levels.times).argmin()] if timed else levels.sizes
    if timed:
        from_line = False
    elif section.rate == "estimate" or (not is_indexed and levels.bears_out(section.rate)):
        from_line = True
    else:
        periods = prepared.portfolio.periods
        fitted = _fitted(experiment, prepared)
        from_line = bool(level_gap(fitted, factors, period, periods, experiment.data.cells))
    weights = levels.line_weights(0) if from_line else counted
    start = float(weights @ levels.logs) if from_line or timed else book.pooled
    rate = section.rate
    if rate == "estimate":
        rate = math.expm1(levels.slope)
        weights = weights + years * levels.slope_weights
        say(f"The trend is {rate:+.2%} a year, from {book.names[0]} to {book.names[-1]}")

    margin = experiment.premium.margin if experiment.premium else None
    confidence = (margin if isinstance(margin, Margin) else Margin()).confidence
    departures = _departures(section, len(levels.times))
    error = levels.error(years, weights, counted, confidence, departures)
    spread = ndtri(0.975) * np.sqrt(levels.chance.diagonal())
    line = np.array([levels.line_weights(at) @ levels.logs for at in levels.times])
    by_year = {
        "period": book.names,
        "years_from_base": levels.times,
        "level": np.exp(levels.logs - start),
        "lower": np.exp(levels.logs - start - spread),
        "upper": np.exp(levels.logs - start + spread),
        "line": np.exp(line - start),
    }
    return Trend(
        rate=rate,
        estimated=section.rate == "estimate",
        years=years,
        to_base=math.exp(start - book.pooled) if from_line else 1.0,
        anchor=(book.latest, book.latest_mean * math.exp(start)) if from_line else None,
        error=math.hypot(error, of_rate),
        by_year=pd.DataFrame(by_year),
    )


def _departures(section: TrendSection, years: int) -> float | None:
    """Give the departures where they are not to be measured."""
    if section.departures is not None or years > 2:
        return section.departures
    if section.rate != "estimate":
        return 0.0
    warn(
        "premium.trend: two years cannot show how far years depart from the trend, so the margin "
        f"assumes {_USUAL_DEPARTURE:.0%}. State it with {{rate: estimate, departures: FRACTION}}."
    )
    return _USUAL_DEPARTURE


def _fitted(experiment: PricingExperiment, prepared: PreparedRows) -> Rows:
    return prepared.rows if experiment.refit else prepared.training


def book_years(
    experiment: PricingExperiment,
    prepared: PreparedRows,
    period: PricePeriod,
    factors: Sequence[Factor],
) -> BookYears | None:
    """Measure each year's level: completed, net of mix and shocks, in the money of its own time.

    It is None unless two years have some cost.
    """
    data = experiment.data
    rows = _fitted(experiment, prepared)
    if len(set(period.years(period.fitted).values())) < 2:
        return None
    year_of = period.years(period.fitted)
    totals = rows.sums({"cost": rows.total("cost")}, {"period": "period"})
    by_year = totals.groupby(totals["period"].map(year_of))["cost"].sum()
    years = by_year.index[by_year > 0].to_numpy()
    if len(years) < 2:
        return None
    used = [at for at in period.fitted if year_of[at] in years]
    rows = rows.where(among(used))
    restated = index_factors(data.index, used, period.base) if data.index is not None else {}
    cost = f"{rows.total('cost')} / {by_period(restated)}"

    timeless = [f for f in factors if f.name not in (*period.time_controls, data.period)]
    keys = {f"factor {name}": sql for name, sql in band_keys(rows, timeless).items()}
    keys["period"] = "period"
    terms = {"cost": cost, "restated": rows.total("cost"), "volume": "exposure * insured_value"}
    cells = rows.sums(terms | {"exposure": "exposure"}, keys)
    paid, in_base_money, volume = (cells[name].to_numpy() for name in terms)
    year = np.searchsorted(years, cells["period"].map(year_of))
    by_factor = {
        f: numbered(cells, [name]) for f in timeless if (name := f"factor {f.name}") in keys
    }
    # Earlier costs rise with the trend, and would explain it away.
    mix = [groups for factor, groups in by_factor.items() if not factor.origin.is_history]
    if period.period_months < 12:
        middles = middles_of(used, period.period_months)
        mix.append(pd.factorize(cells["period"].map(middles) % 12)[0])
    fit = fit_multipliers([*mix, year], paid, volume, most_rounds=_ROUNDS)
    expected = volume * fit.rates / fit.multipliers[-1][year]
    sizes = np.bincount(year, expected)
    actual = np.bincount(year, paid)

    times = period.times_of(years, indexed=data.index is not None)
    near = year == np.abs(times).argmin()
    pooled = fit_multipliers(list(by_factor.values()), in_base_money, volume, most_rounds=_ROUNDS)
    # Cells hide their members, so all that their years differ by counts as departure.
    chance = np.zeros((len(years), len(years)))
    if not data.cells:
        priced = with_cell_values(rows, keys, cells, {"cell_rate": fit.rates, "year_place": year})
        chance = _covariance(priced, cost, len(years)) / np.outer(actual, actual)
    names = dataclasses.replace(period, target_months=12).block_names(used)
    return BookYears(
        levels=YearLevels(times, np.log(actual / sizes), chance, sizes / sizes.sum()),
        names=list(dict.fromkeys(names.values())),
        pooled=math.log((volume * pooled.rates)[near].sum() / expected[near].sum()),
        latest=sorted(set(cells["period"][near])),
        latest_mean=float(expected[near].sum() / cells["exposure"][near].sum()),
    )


def _covariance(rows: Rows, cost: str, count: int) -> np.ndarray:
    """Sum the products of each member's deviations in every pair of years."""
    deviation = rows.weigh(f"{cost} - exposure * insured_value * cell_rate")
    members = rows.by_member(
        {f"d{at}": f"if(year_place = {at}, {deviation}, 0)" for at in range(count)}
    )
    products = ", ".join(f"sum(d{i} * d{j})" for i in range(count) for j in range(count))
    [sums] = rows.connection.execute(f"SELECT {products} FROM {members}").fetchall()
    # The last bits of a parallel sum differ from run to run.
    return np.reshape([float(f"{each:.7g}") for each in sums], (count, count))


def index_growth(experiment: PricingExperiment, period: PricePeriod) -> float | None:
    """Give the rise of `data.index` from the base to the target, if it reaches that far."""
    index = experiment.data.index
    if index is None or period.target is None:
        return None
    months = [f"{period.target}-{month:02}" for month in range(1, 13)]
    quarters = [f"{period.target}-Q{quarter}" for quarter in range(1, 5)]
    for parts in ([period.target], months, quarters):
        to_base = index_factors(index, parts, period.base)
        if len(to_base) == len(parts):
            return float(np.mean(np.reciprocal(list(to_base.values())))) - 1
    return None

"""What the `shock` section says by itself: its given effects, and what it needs of the data."""

import warnings
from collections.abc import Mapping, Sequence

import pandas as pd

from mlpricing.config.loading import load_experiment
from mlpricing.config.pricing import PricingExperiment
from mlpricing.config.shock import ShockCorrection
from mlpricing.data.periods import Span, canonical_period, period_spans
from mlpricing.data.training.prepare import Prepared, corrected
from mlpricing.errors import InputError
from mlpricing.progress import warn

Row = dict[str, str | float | None]


def check_shock(experiment: PricingExperiment, prepared: Prepared) -> None:
    """Refuse a correction that cannot work, before its experiment is run."""
    correction, periods = experiment.shock, prepared.portfolio.periods
    if correction is None:
        return
    if not periods:
        raise InputError("shock: it corrects each period's exposure, and so needs data.period")
    if (path := correction.experiment) is None:
        with warnings.catch_warnings(action="ignore"):
            effects = given_effects(correction, periods)
        corrected(prepared, effects, experiment)
        return
    shock_spans(periods, experiment.data.year_starts)
    if (task := load_experiment(path).task) != "shock":
        raise InputError(f"shock.experiment: {path} is a {task} experiment, not a shock.")


def given_effects(correction: ShockCorrection, periods: Sequence[str]) -> pd.DataFrame:
    return effects_table(_given(correction.effects or {}, periods))


def effects_table(rows: Sequence[Row]) -> pd.DataFrame:
    table = pd.DataFrame(rows)
    return table.assign(level=pd.Series([row["level"] for row in rows], dtype=object))


def _given(effects: Mapping[str, float | Mapping[str, float]], periods: Sequence[str]) -> list[Row]:
    by_period: dict[str, float | Mapping[str, float]] = {}
    for text, effect in effects.items():
        period = canonical_period(text, "shock.effects", periods)
        if period in by_period:
            raise InputError(f"shock.effects: the period {period} is given twice")
        by_period[period] = effect
    if strays := [period for period in by_period if period not in periods]:
        text = (
            f"shock.effects: the portfolio has no period {', '.join(strays)}. Its periods run "
            f"from {periods[0]} to {periods[-1]}."
        )
        if len(strays) == len(by_period):
            raise InputError(text)
        warn(text)
    rows: list[Row] = []
    for period in periods:
        given = by_period.get(period, 0.0)
        levels = given.items() if isinstance(given, Mapping) else [(None, given)]
        rows += [{"period": period, "level": level, "effect": f} for level, f in levels]
    return rows


def shock_spans(periods: Sequence[str], year_starts: int | None) -> dict[str, Span]:
    if (spans := period_spans(periods, year_starts)) is None:
        raise InputError(
            f"shock.experiment: the periods must be years, quarters or months, not {periods[0]!r}. "
            "For other periods, give shock.effects."
        )
    return spans

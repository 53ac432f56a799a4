"""The shock's effect in each pricing period, as given or as a shock experiment measured it."""

import contextlib
import datetime
import warnings
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from mlpricing.config.loading import load_experiment
from mlpricing.config.pricing import PricingExperiment, ShockCorrection
from mlpricing.config.shock import CONTRACTS
from mlpricing.data.periods import Span, canonical_period, in_time_order, period_spans
from mlpricing.data.series.shock_series import Steps, Usage, step_date, steps_within
from mlpricing.data.training.adjustments import effect_rows, shock_sql
from mlpricing.data.training.prepare import PreparedRows
from mlpricing.errors import InputError
from mlpricing.evaluation.shock.effects import effect_draws, measure_effect
from mlpricing.progress import warn
from mlpricing.report.shock.correction import Correction
from mlpricing.tasks.base import Workspace

Row = dict[str, str | float | None]


def check_shock(experiment: PricingExperiment, prepared: PreparedRows) -> None:
    """Refuse a correction that cannot work, before its experiment is run."""
    correction, periods = experiment.shock, prepared.portfolio.periods
    if correction is None:
        return
    if not periods:
        raise InputError("shock: it corrects each period's exposure, and so needs data.period")
    if (path := correction.experiment) is None:
        with warnings.catch_warnings(action="ignore"):
            effects = given_effects(correction, periods, prepared.history_periods)
        shock_sql(effect_rows(effects), correction.factors, experiment.data, prepared.rows)
        return
    shock_spans(periods, experiment.data.year_starts)
    if (task := load_experiment(path).task) != "shock":
        raise InputError(f"shock.experiment: {path} is a {task} experiment, not a shock.")


def given_effects(
    correction: ShockCorrection, periods: Sequence[str], of_history: Sequence[str] = ()
) -> pd.DataFrame:
    rows = _given(correction.effects or {}, in_time_order([*periods, *of_history]))
    return effects_table([row for row in rows if row["period"] in periods or row["effect"]])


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


# The largest share of a period that may lie beyond the end of the series.
_MOST_UNSEEN = 0.5


def shock_effects(
    correction: ShockCorrection,
    periods: Sequence[str],
    workspace: Workspace,
    year_starts: int | None = None,
    of_history: Sequence[str] = (),
) -> Correction:
    """Give the effects for a portfolio with these periods, and for those that are only history."""
    if correction.experiment is None:
        return Correction(given_effects(correction, periods, of_history), correction.factors)
    return _measured(
        correction.experiment, correction.factors, periods, workspace, year_starts, of_history
    )


def _measured(
    path: str,
    by: Sequence[str],
    periods: Sequence[str],
    workspace: Workspace,
    year_starts: int | None,
    of_history: Sequence[str],
) -> Correction:
    # Its libraries load only where a shock was measured.
    from mlpricing.tasks.shock import ShockResult

    spans = shock_spans([*periods, *of_history], year_starts)
    linked = workspace.linked(path, ShockResult)
    measurement, doubts = linked.findings.measurement, linked.findings.doubts
    usage, groups = measurement.usage, measurement.groups(by)
    steps = {period: _steps(usage, period, *spans[period]) for period in periods}
    for period in of_history:
        # The series need not reach a period that is not priced.
        with contextlib.suppress(InputError):
            steps[period] = _steps(usage, period, *spans[period])
    periods = in_time_order(steps)
    shocked = [period for period in periods if len(steps[period])]

    measured = []
    for name, series in groups.items():
        observed, paths = measurement.of(series)
        for period in shocked:
            effect = measure_effect(observed, paths, steps[period])
            if not effect.effect > -1:
                raise InputError(
                    f"shock.experiment: series '{name}' has no usage in {period}, or none in its "
                    "baseline, so its exposure cannot be corrected. Use a coarser `by`, or none."
                )
            figures = {"effect": effect.effect, "lower": effect.lower, "upper": effect.upper}
            measured.append({"period": period, "level": name if by else None, **figures})
    # A control series is one that the shock did not touch.
    untouched = [(period, name) for period in shocked for name in linked.experiment.controls if by]
    untouched += [(period, None) for period in periods if period not in shocked]
    rows = [*measured, *({"period": p, "level": level, "effect": 0.0} for p, level in untouched)]

    cautions = []
    if not shocked:
        cautions.append(f"shock: every period lies in the baseline of {path}: none is corrected.")
    elif CONTRACTS not in usage.panel.covariates:
        cautions.append(
            f"shock: {linked.experiment.name} has no `data.contracts`, so a break in the number of "
            "members counts as part of the shock, although exposure already allows for it."
        )
    for caution in cautions:
        warn(caution)
    rows.sort(key=lambda row: periods.index(str(row["period"])))
    report = (linked.folder / "report.html").relative_to(workspace.folder).as_posix()
    [total] = measurement.groups([]).values()
    draws = {period: effect_draws(*measurement.of(total), steps[period]) for period in shocked}
    return Correction(effects_table(rows), by, report, (*doubts, *cautions), draws)


def _steps(usage: Usage, period: str, start: datetime.date, end: datetime.date) -> Steps:
    """The steps of a period that reaches beyond the baseline, or none. `end` is the day after."""
    panel, timeline = usage.panel, usage.panel.timeline
    if end <= step_date(timeline, usage.baseline):
        return np.array([], dtype=np.int64)
    steps = steps_within(panel, start, end - datetime.timedelta(1))
    months = 12 * (end.year - start.year) + end.month - start.month
    if timeline.unit == "months" and timeline.stride > months:
        raise InputError(
            f"shock.experiment: its {timeline.frequency} series cannot measure {period}."
        )
    unseen = (end - step_date(timeline, panel.length)).days
    if not len(steps) or unseen > _MOST_UNSEEN * (end - start).days:
        raise InputError(
            f"shock.experiment: its series end at {panel.times[-1]}, so they cannot measure the "
            f"period {period}. Extend them, or give shock.effects."
        )
    if unseen > 7:
        warn(f"shock: the series end at {panel.times[-1]}, and {period} is measured up to then.")
    return steps

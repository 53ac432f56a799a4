"""The report of a shock experiment."""

from collections.abc import Mapping, Sequence

import pandas as pd

from mlpricing.config.shock import ShockExperiment
from mlpricing.data.series.panel import TOTAL
from mlpricing.data.series.shock_series import Usage
from mlpricing.evaluation.shock.checks import placebo_rate
from mlpricing.evaluation.shock.tables import ShockTables
from mlpricing.report.page import (
    MONEY,
    Block,
    Chapter,
    Details,
    Lead,
    Page,
    Table,
    Text,
    warnings_lead,
    warnings_section,
)
from mlpricing.report.shock.charts import interval_chart, series_gallery, total_chart, years_chart
from mlpricing.report.words import money

_FORMATS = {"effect": "+.1%", "lower": "+.1%", "upper": "+.1%", "p_value": ".3f"}
_FIGURES = ["effect", "lower", "upper", "p_value", "observed", "counterfactual", "status"]
_LATEST = {
    "above": "is still above the counterfactual",
    "below": "is still below the counterfactual",
    "undecided": "has an interval too wide to tell",
    "no data": "has no data",
}


def effect_sentence(effect: pd.Series) -> str:
    """One row of effects.csv in words."""
    return f"{_window(effect)}: {_effect(effect, 'the')}"


def _window(effect: pd.Series) -> str:
    return f"{effect['window']} ({effect['first']} to {effect['last']})"


def _effect(effect: pd.Series, article: str) -> str:
    if pd.isna(effect["effect"]):
        return f"{article} total's effect cannot be measured."
    sentence = (
        f"{article} total's effect is {effect['effect']:+.1%}, "
        f"with a 95% interval of {effect['lower']:+.1%} to {effect['upper']:+.1%}."
    )
    if pd.notna(cost := effect.get("excess_cost")):
        sentence += f" That cost {money(abs(cost))} {'more' if cost > 0 else 'less'} than expected."
    return sentence


def recovery_sentence(recovery: pd.Series, band: float) -> str:
    """The total's row of recovery.csv in words."""
    within = f"within {100 * band:g}% of the counterfactual"
    if pd.notna(recovery["normal_from"]):
        state = "back to normal" if recovery["departed"] else "normal"
        return f"The total was {state}, {within}, in the quarter from {recovery['normal_from']}."
    return (
        f"The total is not shown to be back to normal ({within}). Its last quarter "
        f"{_LATEST[recovery['latest_status']]}."
    )


def shock_page(
    experiment: ShockExperiment,
    usage: Usage,
    tables: ShockTables,
    board: pd.DataFrame,
    held: int,
    doubts: Sequence[str],
) -> Page:
    panel = usage.panel
    band = experiment.normal_band
    value = f"“{experiment.data.value}”" if experiment.data.value else "the number of claims"
    total = tables.effects[tables.effects["series"] == TOTAL]
    summary: list[Block] = [
        _table(
            total[["window", "first", "last", *_FIGURES]],
            "The total's effect is its observed sum over its counterfactual sum, less 1, with a "
            "95% interval.",
            _FORMATS,
        ),
        total_chart(usage, tables.pointwise),
    ]
    sections = [
        _answer(
            total,
            value,
            recovery_sentence(tables.recovery.iloc[-1], band),
            _verdict(tables, doubts),
        ),
        warnings_section(),
        Chapter("Effect on the total", summary),
        _years(tables, value, len(panel.names) > 1),
    ]
    if len(panel.names) > 1:
        listed = _table(tables.effects[["series", "window", *_FIGURES]], "effects.csv", _FORMATS)
        blocks: list[Block] = [
            interval_chart(tables.effects, band),
            Details("The effects as a table", [listed]),
            series_gallery(usage, tables.pointwise),
        ]
        sections.append(Chapter("Effect on each series", blocks))
    sections += [_recovery(tables, band), _checks(tables.checks, board, held, bool(doubts))]
    subtitle = (
        f"Shock in {len(panel.names):,} {panel.timeline.frequency} series of {value}. "
        f"Baseline {panel.times[0]} to {panel.times[usage.baseline - 1]}."
    )
    return Page(experiment.name, subtitle, [each for each in sections if each.blocks])


def _answer(total: pd.DataFrame, value: str, recovery: str, verdict: str) -> Chapter:
    about = (
        f"An effect is by how much {value} differed from the counterfactual: what the baseline "
        "predicts for the same time without the shock."
    )
    leads = [Lead("What is measured", about)]
    leads += [Lead(_window(effect), _effect(effect, "The")) for _, effect in total.iterrows()]
    leads.append(Lead("Whether it is over", recovery))
    closing = warnings_lead()
    return Chapter("The answer", [*leads, Lead(closing.title, f"{verdict} {closing.text}")])


def _verdict(tables: ShockTables, doubts: Sequence[str]) -> str:
    if doubts:
        return "Some checks on the baseline are poor."
    if pd.isna(placebo_rate(tables.checks)):
        return "The baseline is too short to try the intervals on. It passed its other checks."
    return "The baseline passed its checks."


def _table(frame: pd.DataFrame, caption: str, formats: Mapping[str, str]) -> Table:
    """Head the columns of one of the shock's files in words."""
    headings = {name: str(name).replace("_", " ") for name in frame} | {"p_value": "p-value"}
    formats = {headings[name]: spec for name, spec in formats.items() if name in frame}
    return Table(frame.rename(columns=headings), caption, formats)


def _years(tables: ShockTables, value: str, several: bool) -> Chapter:
    years = tables.years.astype({"year": str})
    total = years[years["series"] == TOTAL]
    ratios = ["observed", "expected", "rate_ratio", "lower", "upper", "p_value"]
    excess = [name for name in years if str(name).startswith("excess")]
    formats = dict.fromkeys(ratios[2:], ".3f") | dict.fromkeys(excess, "+,.0f")
    formats |= {name: MONEY for name in excess if "cost" in name}
    priced = "excess_cost" in years
    blocks: list[Block] = [
        _table(
            total[["year", "first", "last", *ratios]],
            f"The rate ratio is the total of {value} over that expected without the shock, "
            "with a 95% interval. Times inside the baseline count as expected.",
            formats,
        ),
        years_chart(total),
        _table(
            total[["year", *excess]],
            "The excess is the observed less the expected total, with a 95% interval. "
            + (
                "Its cost is at the unit cost given."
                if priced
                else "A unit cost would give it in money."
            ),
            formats,
        ),
    ]
    if several:
        shown = years.filter(["series", "year", *ratios, "excess", "excess_cost"])
        blocks.append(Details("Each series by year", [_table(shown, "years.csv", formats)]))
    return Chapter("Year by year", blocks)


def _recovery(tables: ShockTables, band: float) -> Chapter:
    recovery = tables.recovery.assign(
        departed=tables.recovery["departed"].map({True: "yes", False: "no"}),
        normal_from=tables.recovery["normal_from"].fillna("not shown"),
    )
    quarters = tables.quarters[tables.quarters["series"] == TOTAL][["first", "last", *_FIGURES]]
    rule = (
        f"A quarter is normal only if its whole interval lies within ±{100 * band:g}%: a wide "
        "interval is no evidence. A series is back to normal from the first normal quarter after "
        "the last that was clearly above or below."
    )
    by_quarter = Details("The total, quarter by quarter", [_table(quarters, "", _FORMATS)])
    return Chapter("Back to normal", [Text(rule), _table(recovery, "", {}), by_quarter])


def _checks(checks: pd.DataFrame, board: pd.DataFrame, held: int, doubted: bool) -> Chapter:
    placebo = ["series", "placebo_windows", "missed_uncalibrated", "missed", "widening"]
    sampler = ["series", "effective_points", "edge_probability", "simulation_error"]
    rates = "The baseline is too short for placebo windows."
    if pd.notna(rate := placebo_rate(checks)):
        rates = (
            f"Of the placebo windows, {rate:.1%} show an effect, where 5% should. With the "
            f"model's own intervals, {placebo_rate(checks, 'missed_uncalibrated'):.1%} would."
        )
    blocks: list[Block] = [
        Text("See the warnings at the top." if doubted else "No check is poor."),
        _table(
            board.reset_index().rename(columns={"mape": "MAPE %", "rmse": "RMSE"}),
            f"The last {held} steps of the baseline, forecast from those before. MAPE is in per "
            "cent, and coverage is that of the 95% intervals.",
            {"MAPE %": ".2f", "coverage": ".1%"},
        ),
        Text(rates),
        _table(
            checks[placebo],
            "A placebo window is three months of the baseline, forecast from what precedes it. "
            "Missed counts those that show an effect after calibration on earlier windows alone, "
            "and widening is the factor by which calibration widens a quarter's interval.",
            {"widening": ".2f"},
        ),
        _table(
            checks[sampler],
            "The sampler draws independently from a grid of the variance parameters. The posterior "
            "should spread over several points, and keep off the edge. The simulation error is "
            "that of the intervals' ends, as a share of their width.",
            {"effective_points": ".0f", "edge_probability": ".1%", "simulation_error": ".1%"},
        ),
    ]
    return Chapter("Checks", blocks, folded=not doubted)

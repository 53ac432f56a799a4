"""The report's chapter on plans, and on the distribution of cost that prices them."""

import pandas as pd

from mlpricing.premium.development import RatesByAge
from mlpricing.premium.plans.scores import PlanChecks
from mlpricing.premium.result import ModelWithLoadings
from mlpricing.report.charts import chart, colour, label_levels, legend, short, small_figure
from mlpricing.report.page import MONEY, Block, Chapter, Chart, Gallery, Table, Text

_FORMATS = {
    "actuarial value": ".2%",
    "expected cost": MONEY,
    "commercial premium": MONEY,
    "margin": ".2%",
    "coverage": ".1%",
    "actual over expected": ".3f",
}


def plans_chapter(label: str, result: ModelWithLoadings) -> Chapter:
    checks = result.plan_checks
    assert checks is not None
    assert result.plans is not None
    blocks: list[Block] = []
    charts = [_above(checks.above, "members"), _above(checks.above, "cost")]
    if len(result.plans):
        plans = result.plans["plan"].tolist()
        table = result.plans.drop(columns="std_dev")
        table["actual_over_expected"] = [checks.scores[f"actual_over_expected_{n}"] for n in plans]
        caption = (
            f"By {label}, for one member's year in the target period. The actuarial value is the "
            "plan's share of the expected cost. Coverage is the probability that the margin is "
            "enough. Years reaching counts the fitted years in which the plan would have paid."
        )
        blocks.append(Table(table.rename(columns=lambda n: n.replace("_", " ")), caption, _FORMATS))
        charts.append(_by_cost(checks, plans))
        if result.rates_by_age:
            charts.append(_by_age(result.rates_by_age, plans))
    source = "whole years of the test rows"
    if not checks.tested:
        source = "whole years from which the distribution was learnt, as there are no test rows"
    text = (
        f"Actual figures are of the {checks.years:,} {source}, at the target's prices. "
        f"{checks.scores['coverage_0.9']:.1%} of them cost no more than their own 90% quantile, "
        f"and {checks.scores['coverage_0.99']:.1%} no more than their 99% quantile."
    )
    return Chapter("Plans", [*blocks, Text(text), Gallery(charts)])


def _above(table: pd.DataFrame, what: str) -> Chart:
    figure, axes = small_figure()
    shown = table[table[what] > 1e-5]
    axes.plot(shown["amount"], shown[what], color=colour(0), label="predicted")
    axes.plot(shown["amount"], shown[f"actual_{what}"], "o", ms=4, color=colour(1), label="actual")
    axes.set(xlabel="a year's cost", ylabel=f"share of {what} above it")
    if len(shown):
        axes.set(xscale="log", yscale="log")
        axes.minorticks_off()
    axes.xaxis.set_major_formatter(lambda amount, _: f"{amount:,.10g}")
    axes.yaxis.set_major_formatter(_per_cent)
    legend(axes)
    return chart(f"plans_{what}_above", figure)


def _by_cost(checks: PlanChecks, plans: list[str]) -> Chart:
    figure, axes = small_figure()
    for place, name in enumerate(plans):
        own = checks.shares[checks.shares["plan"] == name]
        axes.plot(own["fifth"], own["share"], "_-", color=colour(place), label=short(name))
        axes.plot(own["fifth"], own["actual_share"], "o", ms=4, color=colour(place))
    axes.set(xlabel="fifth of expected cost; dots are actual", ylabel="plan's share", ylim=0)
    axes.set_xticks(range(1, 6))
    axes.yaxis.set_major_formatter(_per_cent)
    legend(axes)
    return chart("plans_by_expected_cost", figure)


def _by_age(rates: RatesByAge, plans: list[str]) -> Chart:
    figure, axes = small_figure()
    table = rates.table
    ages = pd.to_numeric(table["level"], errors="coerce")
    are_ages = any(isinstance(level, int) for level in table["level"])
    places = ages if are_ages else range(len(table))
    for place, name in enumerate(plans):
        axes.plot(
            places, table[f"share_{name}"], ".-", ms=3, color=colour(place), label=short(name)
        )
    if not are_ages:
        label_levels(axes, table["level"].tolist())
    axes.set(xlabel=short(rates.factor, 40), ylabel="plan's share", ylim=0)
    axes.yaxis.set_major_formatter(_per_cent)
    legend(axes)
    return chart("plans_by_age", figure)


def _per_cent(share: float, _: object) -> str:
    return f"{round(100 * share, 6):g}%"

"""The report's sections on the price: its trace, its risk, and the tariff in force."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mlpricing.evaluation.pricing.results import ModelResult
from mlpricing.premium.assumptions import Assumptions
from mlpricing.premium.comparison import Comparison
from mlpricing.premium.margin.risk import Risk
from mlpricing.premium.period import PricePeriod
from mlpricing.premium.rating import charged_label
from mlpricing.premium.trend import Trend
from mlpricing.report.charts import GREY, INK, chart, colour, new_figure, short
from mlpricing.report.page import (
    MONEY,
    Block,
    Chapter,
    Chart,
    Details,
    Table,
    Text,
    number_text,
)
from mlpricing.report.plans import plans_chapter
from mlpricing.report.words import money
from mlpricing.scoring.factors import Levels
from mlpricing.scoring.model import PricingModel
from mlpricing.scoring.trace import explain

# As many bars and lines as a chart can label.
_MOST_FACTORS = 10
_MOST_CELLS = 80
# A smaller share of a cell's cost is the rounding of a table, and needs no chapter.
_LEAST_SUBSIDY = 0.02
_PER_CENT = ("margin", "coverage", "confidence", "share", "loss ratio", "new loss ratio")
# The factors that a run adds by itself.
_OWN_FACTORS = {
    "to_base_period": "from the fitted years' level to the base period's",
    "uncharged_mix": "for a change of mix that the tariff may not charge for",
}
_SIGNED = ("gap", "change", "value", "renewal change")
_FORMATS = dict.fromkeys(_PER_CENT, ".2%") | dict.fromkeys(_SIGNED, "+.2%")
_AMOUNTS = re.compile(r"premium$|^expected cost|at risk$|^(std dev|retention|gap amount|subsidy)$")


def premium_sections(
    results: Sequence[ModelResult],
    assumptions: Assumptions | None,
    period: PricePeriod,
) -> list[Chapter]:
    """Describe the best model's price, with the other models' totals beside it."""
    best = results[0]
    price: list[Block] = [_waterfall(best.label, best.model)]
    if assumptions is None:
        return [Chapter("From base rate to price", price), *_comparison_chapters(results)]
    base = period.name or "the base period"
    target = period.target or "the target period"
    rows = [
        (_OWN_FACTORS.get(name, f"{part} factor: {name}"), at)
        for (part, name), at in assumptions.factors.items()
    ]
    rows += [("margin", assumptions.margin), ("cost sharing", assumptions.cost_sharing - 1)]
    rows += [(f"cost sharing: {n}", at - 1) for n, at in (assumptions.benefit_shares or {}).items()]
    rows += [(f"{name}, as a share of the price", at) for name, at in assumptions.charges.items()]
    if used := [row for row in rows if row[1]]:
        table = pd.DataFrame(used, columns=["assumption", "value"])
        price.append(Table(table, f"From {base} to {target}.", _FORMATS))
    if period.incomplete:
        price.append(
            Text(
                f"The data covers {period.covered_months:.3g} months of {base}. Unless "
                f"premium.exposure is given, totals are scaled to {period.target_months}."
            )
        )
    risks = {each.label: risk for each in results if (risk := each.with_loadings.risk)}
    sections = [Chapter("From base rate to price", price)]
    if trend := best.with_loadings.trend:
        sections.append(Chapter("Trend", _trend(trend, base, target)))
    sections.append(Chapter("Risk", _risk(risks)))
    if best.with_loadings.plan_checks:
        sections.append(plans_chapter(best.label, best.with_loadings))
    return sections + _comparison_chapters(results)


def _comparison_chapters(results: Sequence[ModelResult]) -> list[Chapter]:
    """Describe the model that is likely to be charged."""
    comparisons = {each.label: own for each in results if (own := each.with_loadings.comparison)}
    label = charged_label({result.label: result.model for result in results})
    if label not in comparisons:
        return []
    chapters = []
    if comparisons[label].total:
        chapters.append(Chapter("Tariff in force", _in_force(label, comparisons)))
    cells = comparisons[label].by_cell
    if (cells["subsidy"].abs() > _LEAST_SUBSIDY * cells["expected_cost"]).any():
        chapters.append(Chapter("Who subsidises whom", _subsidies(label, cells)))
    return chapters


def _subsidies(label: str, cells: pd.DataFrame) -> list[Block]:
    total = cells["subsidy"] * cells["exposure"]
    moved = total.clip(lower=0).sum() / (cells["expected_cost"] @ cells["exposure"])
    text = (
        f"A cell's subsidy is what {label} charges it for claims, less its own expected cost. "
        f"Cells with a positive subsidy pay {moved:.1%} of all cost for the other cells."
    )
    factors = list(cells.columns[: list(cells.columns).index("exposure")])
    shown = cells.loc[total.abs().nlargest(2 * _MOST_FACTORS).index].sort_index()
    columns = [*factors, "exposure", "expected_cost", "commercial_premium", "subsidy"]
    caption = "The cells that give or take most, per unit of exposure. comparison.csv has all."
    return [Text(text), _table(shown[columns], caption)]


def _table(rows: Any, caption: str) -> Table:
    frame = pd.DataFrame(rows).rename(columns=lambda name: name.replace("_", " "))
    amounts = {name: MONEY for name in frame if _AMOUNTS.search(str(name))}
    return Table(frame, caption, _FORMATS | amounts)


def _steps(model: PricingModel) -> dict[str, float]:
    """Trace a made-up member in the upper quartile of price, with readable names."""
    members = model.examples()
    for name in members.select_dtypes("number"):
        if np.ptp(members[name]) >= 10:
            members[name] = members[name].round()
    codes, insured_value, _ = model.encode({name: members[name].array for name in members})
    at = np.argsort(model.price(codes, insured_value)["pure_premium"])[3 * len(members) // 4]
    value = np.broadcast_to(insured_value, len(members))[at]
    trace = {name: float(own[0]) for name, own in explain(model, codes[[at]], value).items()}
    steps = {"base rate": trace.pop("base_rate") * trace.pop("times_insured_value", 1.0)}
    factors = {}
    for factor, code in zip(model.factors, model.holding_controls(codes)[at], strict=True):
        given = members[factor.name][at] if factor.name in members else code
        level = factor.labels[int(code)] if isinstance(factor, Levels) else number_text(given)
        factors[f"{short(factor.name)}: {short(level)}"] = trace.pop(f"factor_{factor.name}")
    factors = {name: own for name, own in factors.items() if round(own, 9) != 1}
    ranked = sorted(factors, key=lambda name: -abs(np.log(factors[name])))
    steps |= {name: factors[name] for name in ranked[:_MOST_FACTORS]}
    if ranked[_MOST_FACTORS:]:
        steps["other factors"] = float(np.prod([factors[name] for name in ranked[_MOST_FACTORS:]]))
    return steps | {name.removeprefix("loading_").replace("_", " "): trace[name] for name in trace}


def _waterfall(label: str, model: PricingModel) -> Chart:
    steps = _steps(model)
    after = np.cumprod(list(steps.values()))
    starts = np.array([0, *after[:-1], 0])
    ends = np.array([*after, after[-1]])
    colours = [GREY, *(colour(int(each > 1)) for each in list(steps.values())[1:]), INK]
    figure, (axes,) = new_figure(height=0.8 + 0.25 * len(ends), width=9)
    axes.barh(range(len(ends)), ends - starts, left=starts, color=colours, height=0.65)
    texts = [money(after[0]), *(f"× {each:.4f}" for each in list(steps.values())[1:])]
    for place, text in enumerate([*texts, money(after[-1])]):
        axes.text(max(starts[place], ends[place]), place, f"  {text}", va="center", fontsize=8)
    last = "pure premium" if model.loadings is None else "commercial premium"
    axes.set_yticks(range(len(ends)), [*(short(name, 40) for name in steps), last])
    axes.set(xlim=(0, 1.3 * after.max()), ylim=(len(ends) - 0.4, -0.6))
    axes.xaxis.set_major_formatter(lambda amount, _: number_text(amount))
    insured = f", with {model.insured_value} 1,000" if model.insured_value else ""
    caption = f"How {label} prices a made-up member{insured}. Quotes with --explain trace others."
    return chart("waterfall", figure, caption)


def _risk(risks: Mapping[str, Risk]) -> list[Block]:
    label, risk = next(iter(risks.items()))
    unknown = "a wrong trend, or for an event that moves all members at once"
    if risk.level_errors.get("trend"):
        unknown = "a break in the trend, or for a year unlike any before"
    blocks: list[Block] = [
        Text(
            f"{label} expects a total cost of {money(risk.expected_cost)} on an exposure "
            f"of {number_text(risk.exposure)}. {_covered(risk)} That allows for chance in the "
            f"claims and in the history. It does not allow for {unknown}."
        )
    ]
    sources = {"shock": "shock correction", "completion": "unpaid claims", "trend": "trend"}
    for name, source in sources.items():
        if share := risk.level_errors.get(name):
            blocks.append(Text(f"It includes a standard error of {share:.2%} for the {source}."))
    if risk.margin < risk.minimum_margin:
        blocks.append(
            Text(
                f"{risk.confidence:.1%} confidence needs a margin of "
                f"{risk.minimum_margin:.2%}. Set premium.margin to "
                f"{{confidence: {risk.confidence:g}}} to charge it."
            )
        )
    shown = ("expected_cost", "std_dev", "margin", "coverage", "minimum_premium", "value_at_risk")
    summaries = {name: own.summary() for name, own in risks.items()}
    totals = [{"model": name} | {key: own[key] for key in shown} for name, own in summaries.items()]
    if summaries[label]["std_dev"]:
        blocks.append(_risk_chart(risk))
    blocks += [
        _table(totals, f"Minimum premium and value at risk are at {risk.confidence:.1%}."),
        _table(risk.by_confidence(), f"The tail of {label}'s total cost."),
        _table(risk.stop_loss(), "Stop-loss premiums, by retention as a share of expected cost."),
    ]
    if risk.classic:
        classic = [{"formula": name, **own} for name, own in risk.classic_margins().items()]
        blocks.append(_table(classic, "The classic margin, which takes the mean as known."))
    return blocks


def _covered(risk: Risk) -> str:
    ending = f"with probability {risk.coverage:.1%}."
    if round(risk.cost_sharing, 9) == 1:
        return f"The margin of {risk.margin:.2%} covers the cost {ending}"
    return (
        f"The plan pays {risk.cost_sharing:.1%} of that, and of each amount in this chapter. "
        f"The margin of {risk.margin:.2%} covers the plan's payments {ending}"
    )


def _trend(trend: Trend, base: str, target: str) -> list[Block]:
    source = "estimated from the years below" if trend.estimated else "as stated"
    text = (
        f"The trend is {trend.rate:+.2%} a year, {source}. The middle of {target} lies "
        f"{12 * trend.years:.3g} months after that of {base}, which makes "
        f"{(1 + trend.rate) ** trend.years - 1:+.2%}."
    )
    if trend.to_base != 1:
        text += (
            " The pure premium is at the mean level of the fitted years, so a step of "
            f"{trend.to_base - 1:+.2%} first brings it to that of {base}."
        )
    if not trend.error:
        text += " The margin takes it as certain: premium.trend.std_error says how wrong it may be."
    if (table := trend.by_year) is None:
        return [Text(text)]
    figure, (axes,) = new_figure(width=6.5, height=3.2)
    times = table["years_from_base"]
    axes.vlines(times, table["lower"], table["upper"], color=colour(0), lw=1.2)
    axes.plot(times, table["level"], "o", color=colour(0), label="actual over expected")
    axes.plot(times, table["line"], color=GREY, label="line through them", zorder=1)
    ahead = (1 + trend.rate) ** trend.years
    axes.plot([0, trend.years], [1, ahead], "D--", color=colour(1), ms=4, label="charged")
    reach = 1.96 * trend.error * ahead
    axes.vlines(trend.years, ahead - reach, ahead + reach, color=colour(1), lw=1.2)
    names = [name.replace(" to ", " to\n") for name in table["period"]]
    axes.set_xticks([*times, trend.years], [*names, target.removeprefix("the ")], fontsize=8)
    axes.set_ylabel(f"cost for the same members; {short(base, 20)} is 1", fontsize=8)
    axes.legend()
    caption = (
        "Costs are completed, and net of shocks and of changes in the members' factors. Bars are "
        "95% intervals: of a year's chance, and at the target of the trend's error."
    )
    return [Text(text), chart("trend", figure, caption)]


def _risk_chart(risk: Risk) -> Chart:
    total = risk.outlook.total_cost()
    expected = risk.expected_cost
    figure, (left, right) = new_figure(2)
    amounts = np.linspace(total.value_at_risk(0.0005), total.value_at_risk(0.9995), 121)
    density = np.diff([total.probability(amount) for amount in amounts])
    excess = (amounts[1:] + amounts[:-1]) / 2 / expected - 1
    left.fill_between(excess, density, color=colour(0), alpha=0.3, lw=0)
    left.fill_between(excess, density, where=excess >= risk.margin, color=colour(1), lw=0)
    left.set(title="Total cost; the margin does not cover the orange part", yticks=[], ylim=0)
    left.set_xlabel("above the expected cost")
    sizes = pd.DataFrame(risk.by_size())
    right.plot(sizes["exposure"], sizes["margin"], "o-", ms=4, label="with a history of that size")
    right.plot(sizes["exposure"], sizes["margin_on_this_history"], "--", label="with this history")
    right.axvline(risk.exposure, color=GREY, lw=1, zorder=0)
    right.set(title=f"Margin at {risk.confidence:.1%} as the portfolio grows", xscale="log")
    right.set(xlabel="exposure", ylim=0)
    right.legend(fontsize=8, frameon=False)
    for axis in (left.xaxis, right.yaxis):
        axis.set_major_formatter(lambda share, _: f"{round(100 * share, 6):g}%")
    return chart("risk", figure)


def _in_force(label: str, comparisons: Mapping[str, Comparison]) -> list[Block]:
    total = comparisons[label].total
    cells = comparisons[label].by_cell
    low, _, middle, _, high = total["change_quantiles"].values()
    summary = (
        f"By {label}, the expected cost is {abs(total['gap']):.1%} "
        f"{'above' if total['gap'] > 0 else 'below'} what the tariff in force leaves for claims, "
        f"for an expected loss ratio of {total['loss_ratio']:.1%}. The needed total is "
        f"{money(total['needed_total'])}, against {money(total['current_total'])} in force: a "
        f"change of {total['change']:+.1%}.{_limit(total)} At the new premiums, "
        f"{total['pay_more']:.0%} of the exposure pays more, and {total['pay_less']:.0%} less. The "
        f"median change is {middle:+.1%}, and nine in ten lie between {low:+.1%} and {high:+.1%}."
    )
    figure, (left, right) = new_figure(2, height=3.4)
    size = 8 + 120 * cells["exposure"] / cells["exposure"].max()
    left.scatter(cells["current_pure_premium"], cells["gap"], s=size, alpha=0.6, lw=0)
    left.axhline(0, color=INK, lw=0.6)
    left.set(title="Gap by cell, sized by exposure", xlabel="pure premium in force")
    left.xaxis.set_major_formatter(lambda amount, _: number_text(amount))
    left.locator_params(axis="x", nbins=5)
    shares = total["exposure_by_change"]
    right.barh(
        list(shares), list(shares.values()), color=[colour(0)] * 3 + [GREY] + [colour(1)] * 3
    )
    right.set(title="Who pays more, and who less", xlabel="share of exposure")
    for axis in (left.yaxis, right.xaxis):
        axis.set_major_formatter(lambda share, _: f"{round(100 * share, 6):g}%")
    shown = ("gap", "gap_amount", "loss_ratio", "change", "new_loss_ratio")
    totals = [
        {"model": m} | {key: own.total[key] for key in shown} for m, own in comparisons.items()
    ]
    caption = (
        "The gap sets the expected cost against the tariff × its scale. The change sets the "
        "commercial premium against the whole tariff."
    )
    return [
        Text(summary),
        chart("tariff_in_force", figure),
        _table(totals, caption),
        *_loss_ratios(comparisons[label]),
        *_by_cell(label, cells),
        Details("By cell", [_table(cells, f"{label}, per unit of exposure.")]),
    ]


def _limit(total: Mapping[str, Any]) -> str:
    if "max_increase" not in total:
        return ""
    limit = f" No premium rises by more than {total['max_increase']:.1%}"
    if total["shortfall"]:
        return f"{limit}, which leaves a shortfall of {money(total['shortfall'])}."
    return (
        f"{limit}, and {total['at_max_increase']:.0%} of the exposure is at that limit. The base "
        f"rate is raised by {total['uplift'] - 1:.2%} to reach the total."
    )


def _loss_ratios(comparison: Comparison) -> list[Block]:
    if (years := comparison.by_year) is None:
        return []
    figure, (axes,) = new_figure(width=6.5, height=2.8)
    ratios = [
        *years["loss_ratio"],
        comparison.total["loss_ratio"],
        comparison.total["new_loss_ratio"],
    ]
    names = [name.replace(" to ", " to\n") for name in years["period"]]
    colours = [colour(0) for _ in names] + [colour(1), colour(2)]
    bars = axes.bar(range(len(ratios)), ratios, color=colours, width=0.6)
    axes.bar_label(bars, [f"{ratio:.1%}" for ratio in ratios], fontsize=8)
    axes.set_xticks(range(len(ratios)), [*names, "target,\nin force", "target,\nnew"], fontsize=8)
    axes.set(title="Loss ratio by year", yticks=[])
    axes.margins(y=0.15)
    axes.spines["left"].set_visible(False)
    caption = (
        "The plan's share of each year's completed cost, over the premiums of the same members. "
        "A table's premiums are today's in every year."
    )
    return [chart("loss_ratio_by_year", figure, caption)]


def _by_cell(label: str, cells: pd.DataFrame) -> list[Block]:
    """Draw each cell's expected cost and interval, beside what the tariff leaves for claims."""
    factors = list(cells.columns[: list(cells.columns).index("exposure")])
    shown = cells.nlargest(_MOST_CELLS, "exposure").sort_index()
    names = [", ".join(map(str, row)) or "all" for row in shown[factors].to_numpy()]
    figure, (axes,) = new_figure(height=1.2 + 0.17 * len(shown), width=9)
    places = np.arange(len(shown))
    cost = shown["expected_cost"]
    ends = shown[["expected_cost_lower", "expected_cost_upper"]].to_numpy().T
    axes.hlines(places, *ends, color=colour(0), lw=1.5)
    axes.plot(cost, places, "o", ms=4, color=colour(0), label=f"{label}, with its 95% interval")
    in_force = shown["current_pure_premium"]
    axes.plot(in_force, places, "D", ms=4, mfc="none", color=colour(1), label="tariff in force")
    axes.set_yticks(places, [short(name, 36) for name in names], fontsize=7.5)
    axes.set(xlabel="cost per unit of exposure", xlim=0, ylim=(len(shown) - 0.4, -0.6))
    axes.xaxis.set_major_formatter(lambda amount, _: number_text(amount))
    axes.locator_params(axis="x", nbins=6)
    axes.legend()
    outside = (
        (cells["current_pure_premium"] < cells["expected_cost_lower"]).sum(),
        (cells["current_pure_premium"] > cells["expected_cost_upper"]).sum(),
    )
    caption = (
        "The interval is where a cell's cost in the target period may fall by chance. The tariff "
        f"lies below it in {outside[0]} of {len(cells)} cells, and above it in {outside[1]}."
    )
    if len(shown) < len(cells):
        caption += f" The chart has the {len(shown)} largest."
    return [chart("tariff_by_cell", figure, caption)]

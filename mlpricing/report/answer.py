"""The opening of a pricing report: which model, how sure, what it charges and what to check."""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtri

from mlpricing.config.metric import DEFAULT_METRIC
from mlpricing.evaluation.pricing.explanation import IMPORTANCE, SPREAD
from mlpricing.evaluation.pricing.held_out import HeldOut
from mlpricing.evaluation.pricing.results import ModelResult, within_noise
from mlpricing.report.page import Chapter, Lead

# The chance that some level of a right model is named as one to check.
_FALSE_ALARM = 0.01


def answer_section(
    results: Sequence[ModelResult], folded: HeldOut, tested: HeldOut | None, warnings: int
) -> Chapter:
    best = results[0]
    sentences = {
        "Which model": _which(results),
        "How sure": f"{_lead(results)} {_balance(best.label, tested)}",
        "What it charges": _charges(best),
        "What to check": _to_check(best.label, folded, warnings),
    }
    return Chapter("The answer", [Lead(title, text.strip()) for title, text in sentences.items()])


def _which(results: Sequence[ModelResult]) -> str:
    best = results[0]
    deviance = f"cv_{DEFAULT_METRIC}"
    text = (
        f"{best.label} ranks first of {len(results)}, by {best.swept.metric.replace('_', ' ')} on "
        "rows that it had not seen."
    )
    flat = next((result for result in results if result.swept.spec.estimator == "flat"), best)
    if flat is best:
        return f"{text} No model beats one price for all."
    gain = 1 - best.metrics[deviance] / flat.metrics[deviance]
    side = "below" if gain >= 0 else "above"
    return (
        f"{text} Its error, the premium deviance, is {abs(gain):.1%} {side} that of a flat price."
    )


def _lead(results: Sequence[ModelResult]) -> str:
    close = within_noise(results)
    beaten = [result for result in results[1:] if result.label not in close]
    equal = [r.label for r in results[1:] if r.metrics["gap_to_best"] == 0]
    parts = [f"It scores the same as {_listed(equal)}."] if equal else []
    if close := [label for label in close if label not in equal]:
        parts.append(
            f"Its lead over {_listed(close)} is within one standard error, so may be luck."
        )
    if beaten and (error := beaten[0].metrics["gap_std_error"]):
        errors = beaten[0].metrics["gap_to_best"] / error
        parts.append(f"It leads {beaten[0].label} by {errors:,.1f} standard errors.")
    return " ".join(parts)


def _balance(label: str, tested: HeldOut | None) -> str:
    if tested is None:
        return "No rows were kept back for a test."
    actual, priced = tested.by_group(np.zeros(len(tested.cost), int))
    low, cost, high = (
        actual[name].iloc[0] / priced[label].iloc[0] for name in ("low", "actual", "high")
    )
    if np.isnan(low):
        return "The test rows are too few to judge its level."
    return f"The test rows cost {cost:.0%} of its prices (95% interval {low:.0%} to {high:.0%})."


def _charges(best: ModelResult) -> str:
    matrix = best.matrix
    means = {
        name: np.average(matrix[name], weights=matrix["exposure"])
        for name in ("pure_premium", "commercial_premium")
        if name in matrix
    }
    text = f"The mean pure premium is {_money(means['pure_premium'])} per unit of exposure"
    if "commercial_premium" in means:
        text += f", and the mean commercial premium {_money(means['commercial_premium'])}"
    importance = best.tables.get(IMPORTANCE)
    if importance is None or not importance["importance"].any():
        return f"{text}."
    low, high = best.tables[SPREAD].set_index("exposure_below")["pure_premium"][[0.1, 0.9]]
    main = importance["factor"][importance["share"] >= 0.1].head(3).tolist()
    return (
        f"{text}. Eight in ten pure premiums lie between {_money(low)} and {_money(high)}. "
        f"They depend most on {_listed(main or importance['factor'].head(3).tolist())}."
    )


def _to_check(label: str, folded: HeldOut, warnings: int) -> str:
    misses = []
    for column, factor in enumerate(folded.factors):
        actual, priced = folded.by_factor(column)
        known = actual["relative_error"].notna()
        ratio = (actual["actual"] / priced[label])[known]
        errors = np.log(ratio).abs() / actual["relative_error"][known]
        misses += [(errors[at], factor.name, factor.labels[at], ratio[at]) for at in ratio.index]
    text = "At every level of every factor, cost is as near to price as chance allows."
    if not misses:
        text = "No level has enough members to compare its cost with its price."
    elif max(misses)[0] > -ndtri(_FALSE_ALARM / 2 / len(misses)):
        _, name, level, share = max(misses)
        text = f"Where {name} is {level}, members cost {share:.0%} of their out-of-fold price."
    if warnings:
        return f"Read the {f'{warnings} warnings' if warnings > 1 else 'warning'} below. {text}"
    return f"There is no warning. {text}"


def _listed(names: Sequence[str]) -> str:
    return f"{', '.join(names[:-1])} and {names[-1]}" if len(names) > 1 else names[0]


def _money(amount: float) -> str:
    return (
        f"{amount:,.0f}" if amount >= 1000 else f"{amount:,.2f}" if amount >= 1 else f"{amount:.3g}"
    )

"""The opening of a pricing report: which model, how sure, what it charges and what was checked."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from mlpricing.evaluation.pricing.explanation import IMPORTANCE, SPREAD
from mlpricing.evaluation.pricing.results import ModelResult
from mlpricing.progress import warn
from mlpricing.report.page import Chapter, Lead, number_text, warnings_lead
from mlpricing.report.words import listed, model_meaning, money

LATER_PERIODS = "later periods"
# A factor with this share of the importance is named as one that prices depend on.
_MAIN_SHARE = 0.1


@dataclass(frozen=True)
class PriceCheck:
    """What one check of the prices found, in whole sentences. A later one of a subject wins."""

    subject: str
    text: str
    outcome: Literal["passed", "doubted", "not made"]

    @classmethod
    def passing(cls, subject: str, text: str) -> "PriceCheck":
        return cls(subject, text, "passed")

    @classmethod
    def doubting(cls, subject: str, text: str) -> "PriceCheck":
        """Warn of `text`, which so joins the run's one list of doubts."""
        warn(text)
        return cls(subject, text, "doubted")

    @classmethod
    def not_made(cls, subject: str, text: str) -> "PriceCheck":
        return cls(subject, text, "not made")


def answer_section(
    results: Sequence[ModelResult], incumbent: str, checks: Sequence[PriceCheck]
) -> Chapter:
    """Sum up the run. `results` come best first."""
    latest = {check.subject: check for check in checks}.values()

    def found(outcome: str) -> str:
        return " ".join(check.text for check in latest if check.outcome == outcome)

    texts = {
        "Which model": f"{_which(results)} {_gain(results, incumbent)}",
        "How sure": _lead(results),
        "What it charges": _charges(results[0]),
        "What went wrong": found("doubted"),
        "What was checked": found("passed"),
        "What was not checked": found("not made"),
    }
    leads = [Lead(title, text.strip()) for title, text in texts.items() if text]
    return Chapter("The answer", [*leads, warnings_lead()])


def _which(results: Sequence[ModelResult]) -> str:
    best = results[0]
    metric = best.swept.ranking
    return (
        f"{best.label} ranks first of {len(results)}, on rows that it had not seen. It is "
        f"{model_meaning(best.swept.spec.estimator)}. The rank is by {metric.heading}, "
        f"{metric.meaning}."
    )


def _gain(results: Sequence[ModelResult], incumbent: str) -> str:
    best = results[0]
    other = next(result for result in results if result.label == incumbent)
    rival = "a flat price" if incumbent == "flat" else f"the incumbent, {incumbent}"
    if other is best:
        return f"No model beats {rival}."
    figures = [best.metrics[name] for name in ("gain", "gain_lower", "gain_upper")]
    # A share of an error means something. A share of R² or of a Gini does not.
    if best.swept.ranking.better == "lower" and other.losses.mean > 0:
        gain, lower, upper = (f"{figure / other.losses.mean:.1%}" for figure in figures)
    else:
        gain, lower, upper = (number_text(figure, ".3g") for figure in figures)
    text = f"By that, it is {gain} better than {rival}"
    return f"{text}." if np.isnan(figures[1]) else f"{text} (95% interval {lower} to {upper})."


def _lead(results: Sequence[ModelResult]) -> str:
    others = results[1:]
    equal = [result.label for result in others if result.metrics["gap_to_best"] == 0]
    beaten = [result.label for result in others if result.metrics["gap_lower"] > 0]
    tied = [result.label for result in others if result.label not in (*equal, *beaten)]
    sentences = []
    if equal:
        sentences.append(f"It scores the same as {listed(equal)}.")
    if tied:
        sentences.append(
            f"It ties with {listed(tied)}: the 95% interval of the gap includes zero, so its lead "
            "may be luck."
        )
    if beaten:
        sentences.append(f"It beats {listed(beaten)}, by more than luck explains at 95%.")
    return " ".join(sentences)


def _means(best: ModelResult) -> str:
    risk = best.with_loadings.risk
    assumptions = best.with_loadings.assumptions
    if risk is None or assumptions is None:
        pure = np.average(best.matrix["pure_premium"], weights=best.matrix["exposure"])
        return f"The mean pure premium is {money(pure)} per unit of exposure, on the training rows."
    projected = risk.expected_cost / risk.exposure
    commercial = projected * assumptions.cost_sharing / assumptions.for_claims
    return (
        f"The mean pure premium is {money(projected / assumptions.projection)} per unit of "
        f"exposure, and the mean commercial premium {money(commercial)}, over the members whom "
        "the target period is priced for."
    )


def _charges(best: ModelResult) -> str:
    text = _means(best)
    importance = best.tables.get(IMPORTANCE)
    if importance is None or not importance["importance"].any():
        return text
    spread = best.tables[SPREAD].set_index("exposure_below")["pure_premium"]
    main = importance["factor"][importance["share"] >= _MAIN_SHARE].head(3).tolist()
    return (
        f"{text} In a sample of the training rows, eight in ten pure premiums lie between "
        f"{money(spread[0.1])} and {money(spread[0.9])}, and they depend most on "
        f"{listed(main or importance['factor'].head(3).tolist())}."
    )

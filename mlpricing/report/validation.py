"""How the prices hold up on rows that the models had not seen."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from mlpricing.evaluation.pricing.held_out import HeldOut
from mlpricing.evaluation.pricing.results import ModelResult
from mlpricing.models.metrics import lorenz
from mlpricing.report.charts import (
    INK,
    chart,
    colour,
    exposure_bars,
    label_levels,
    legend,
    line_style,
    new_figure,
    numbered,
    short,
    small_figure,
)
from mlpricing.report.page import Block, Chapter, Gallery, Text
from mlpricing.scoring.factors import Group

_MOST_FACTORS = 12
_MOST_LEVELS = 15


def validation_section(held: HeldOut, rows: str) -> Chapter:
    by_factor = []
    for column, factor in enumerate(held.factors[:_MOST_FACTORS]):
        if isinstance(factor, Group):
            continue
        figure, axes = small_figure()
        actual, priced = held.by_factor(column)
        largest = actual["exposure"].nlargest(_MOST_LEVELS).index.sort_values()
        _against_actual(axes, actual.loc[largest], priced.loc[largest])
        exposure_bars(axes, np.arange(len(largest)), actual.loc[largest, "exposure"].to_numpy())
        label_levels(axes, [factor.labels[at] for at in largest])
        axes.set_title(short(factor.name, 40))
        by_factor.append(chart(numbered("actual_against_expected", column), figure))

    best = next(iter(held.premiums))
    curves, (lift, concentration) = new_figure(2, height=3.4)
    actual, priced = held.by_tenth(held.premiums[best])
    _against_actual(lift, actual, priced[[best]])
    lift.set_xticks(range(len(actual)), actual.index + 1)
    lift.set(title="Lift", xlabel=f"tenth of exposure, by the premium of {short(best)}")
    if held.cost.any():
        shares = np.linspace(0, 1, 21)
        for position, (label, premium) in enumerate(held.premiums.items()):
            curve = np.interp(shares, *lorenz(held.exposure, held.cost, premium))
            concentration.plot(shares, curve, label=short(label), **line_style(position))
        legend(concentration)
    concentration.set(title="Lorenz curves", xlabel="share of exposure, lowest premium first")
    concentration.set_ylabel("share of cost")
    caption = (
        f"Pure premium on the {rows}, for up to {_MOST_FACTORS} factors and {_MOST_LEVELS} levels. "
        "Grey bars are exposure, and the lines through the dots 95% intervals. A level with few "
        "members shows no actual cost."
    )
    blocks: list[Block] = [
        chart("lift_and_lorenz", curves, "A lower Lorenz curve tells risks apart better."),
        Gallery(by_factor, caption),
    ]
    return Chapter("Actual against expected", blocks)


def why_section(results: Sequence[ModelResult], folded: HeldOut, incumbent: str) -> Chapter:
    """Set the best model against the incumbent, else the best GLM, else the flat premium."""
    best, *others = results
    kind = best.swept.spec.estimator
    rivals = [result for result in others if result.label == incumbent != "flat"]
    rivals += [result for result in others if result.swept.spec.estimator == "glm" != kind]
    rivals += [result for result in others if result.swept.spec.estimator == "flat"]
    if not rivals or kind == "flat":
        return Chapter("Why this model", [])
    rival = rivals[0]
    gap = rival.losses.gap_to(best.losses)
    text = f"{best.label} leads {rival.label} in {best.swept.ranking.heading} by {gap.gap:.3g}"
    if not np.isnan(gap.std_error):
        verdict = "more than luck explains" if gap.is_clear else "a tie"
        text += f" (95% interval {gap.lower:.3g} to {gap.upper:.3g}), which is {verdict}"
    blocks: list[Block] = [Text(f"{text}.")]

    figure, (double, sources) = new_figure(2, height=3.4)
    actual, priced = folded.by_tenth(folded.premiums[best.label] / folded.premiums[rival.label])
    relative = priced[[best.label, rival.label]].div(priced[rival.label], axis=0)
    _against_actual(double, actual.div(priced[rival.label], axis=0), relative)
    double.set_xticks(range(len(actual)), actual.index + 1)
    double.set(title="Double lift", ylabel=f"relative to {short(rival.label)}")
    double.set_xlabel(f"tenth of exposure, by {short(best.label)} / {short(rival.label)}")
    shares = folded.sources_of_difference(best.label, rival.label).head(10)
    # Less is rounding, or chance.
    shares = shares[shares >= 0.005][::-1]
    sources.barh(range(len(shares)), 100 * shares.to_numpy(), color=colour(0))
    sources.set_yticks(range(len(shares)), [short(name, 30) for name in shares.index])
    sources.set(title="Where the two differ", xlabel="% of the variance of their log ratio")
    caption = (
        "Out-of-fold prices. First: where the two disagree, the better model follows the actual "
        "cost. Second: the factors, and the pairs of factors, behind the disagreement."
    )
    return Chapter("Why this model", [*blocks, chart("why_this_model", figure, caption)])


def _against_actual(axes: Any, actual: pd.DataFrame, priced: pd.DataFrame) -> None:
    places = range(len(actual))
    axes.plot(places, actual["actual"].to_numpy(), "o", color=INK, label="actual", zorder=3, ms=4)
    axes.vlines(places, actual["low"].to_numpy(), actual["high"].to_numpy(), INK, lw=0.9)
    for position, (label, premium) in enumerate(priced.items()):
        axes.plot(places, premium.to_numpy(), label=short(label), **line_style(position))
    legend(axes)

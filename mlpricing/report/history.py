"""What a member's history adds, and whether prices follow last period's cost."""

import numpy as np

from mlpricing.evaluation.pricing.history_gain import WITH, WITHOUT, HistoryGain
from mlpricing.report.charts import GREY, INK, chart, colour, label_levels, new_figure
from mlpricing.report.page import Chapter, Chart, Details, Table, Text

_FORMATS = {"exposure": ",.0f", "actual": ",.2f", WITH: ".3f", WITHOUT: ".3f"}


def history_section(found: HistoryGain) -> Chapter:
    gain = found.gain
    plain = found.scores.loc[WITHOUT, "premium_deviance"]
    low, high = sorted(np.sign(gain.gap) * end / plain for end in (gain.lower, gain.upper))
    verdict = Text(
        f"The factors from earlier periods {'lower' if gain.gap >= 0 else 'raise'} the "
        f"cross-validated premium deviance of {found.label} by {abs(gain.gap) / plain:.1%}, with a "
        f"95% interval of {low:.1%} to {high:.1%}. The model without them has the same folds, and "
        "is not tuned."
    )
    law = Text(
        "Many markets forbid rating a person on health. There, these prices serve risk adjustment, "
        "capitation and group renewals, and not a person's premium."
    )
    scores = Table(found.scores.rename_axis("factors").reset_index())
    groups = Table(found.groups.drop(columns="relative_error"), formats=_FORMATS)
    folded = Details("Actual over expected, by last period's cost", [groups])
    return Chapter("History", [verdict, scores, _chart(found), folded, law])


def _chart(found: HistoryGain) -> Chart:
    groups = found.groups
    figure, [panel] = new_figure(1)
    places, spread = np.arange(len(groups)), np.exp(1.96 * groups["relative_error"])
    panel.axhline(1, color=INK, lw=0.8)
    panel.plot(places, groups[WITHOUT], "s", color=colour(1), label=WITHOUT)
    panel.plot(places, groups[WITH], "o", color=colour(0), label=WITH)
    panel.vlines(places, groups[WITH] / spread, groups[WITH] * spread, color=GREY, zorder=1)
    label_levels(panel, [group.replace("back after", "after") for group in groups["group"]])
    panel.set(xlabel="last period's cost", ylabel="actual over expected", ylim=(0, None))
    panel.legend()
    caption = (
        "Actual over expected cost, out of fold, with 95% intervals: for new members, and for "
        "renewing ones by tenths of last period's cost. Right prices lie on the line."
    )
    return chart("history", figure, caption)

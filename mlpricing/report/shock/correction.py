"""The part of a pricing report that shows premiums with and without the shock."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from mlpricing.report.page import MONEY, Block, Chapter, Notice, Table, Text
from mlpricing.report.words import money


@dataclass(frozen=True, eq=False)
class Correction:
    """`effects` has `period`, `level` (None for all rows) and `effect`; if measured, its bounds.

    `report` is the path of the shock experiment's report, and `doubts` are its warnings.
    """

    effects: pd.DataFrame
    by: Sequence[str]
    report: str | None = None
    doubts: Sequence[str] = ()
    # For each period that was measured, joint posterior draws of the effect on all series together.
    draws: Mapping[str, np.ndarray] = field(default_factory=dict)

    def level_error(self, costs: Mapping[str, float]) -> float:
        """The relative standard error that the correction adds to prices set by these costs."""
        moved = [
            costs.get(period, 0.0) * (1 + own) / np.median(1 + own)
            for period, own in self.draws.items()
        ]
        # Quantiles, since a ratio to a path near zero has no variance.
        low, high = np.quantile(np.sum(moved, axis=0), [0.05, 0.95])
        return float((high - low) / (2 * 1.645) / sum(costs.values()))


def correction_section(
    correction: Correction, label: str, corrected: pd.DataFrame, uncorrected: pd.DataFrame
) -> Chapter:
    """`corrected` and `uncorrected` are the pricing matrices of model `label` from the two fits."""
    source = "They were given in the experiment."
    if correction.report:
        source = f"They were measured, with 95% intervals, by the run in {correction.report}."
    effects = correction.effects.assign(level=correction.effects["level"].fillna("all"))
    effects = effects.rename(columns={"level": f"level of {' and '.join(correction.by)}"})
    if not correction.by:
        effects = effects.drop(columns=effects.columns[1])

    factors = list(corrected.columns[: list(corrected.columns).index("exposure")])
    figures = ["frequency", "pure_premium"]
    both = uncorrected[[*factors, "exposure", *figures]].rename(
        columns={name: f"{name}_uncorrected" for name in figures}
    )
    kept = corrected[[*factors, *figures]]
    both = both.merge(kept, on=factors) if factors else both.join(kept)
    shown = ["frequency_uncorrected", "frequency", "pure_premium_uncorrected", "pure_premium"]
    both = both[[*factors, "exposure", *shown]]
    both = both.assign(change=both["pure_premium"] / both["pure_premium_uncorrected"] - 1)
    before, after = (np.average(both[name], weights=both["exposure"]) for name in shown[2:])

    blocks: list[Block] = [
        *(Notice(doubt) for doubt in correction.doubts),
        Text(
            f"Without the correction, the mean pure premium of {label} is {money(before)}. With "
            f"it, it is {money(after)} ({after / before - 1:+.1%}). Each row's exposure was "
            "multiplied by 1 plus its period's effect, and every other figure here uses that."
        ),
        Table(
            effects, f"The effects. {source}", dict.fromkeys(("effect", "lower", "upper"), "+.1%")
        ),
        Table(
            both.rename(columns=lambda name: name if name in factors else name.replace("_", " ")),
            f"{label} with the same parameters, fitted without and with the correction. "
            "Exposure is as read.",
            {"change": "+.1%", "pure premium": MONEY, "pure premium uncorrected": MONEY},
        ),
    ]
    return Chapter("Shock correction", blocks)

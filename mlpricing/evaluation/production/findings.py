"""What the tables of `monitor` come to, in sentences."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from mlpricing.evaluation.production.monitoring import AS_CHARGED, OVERALL, PERIOD, POWER, overall


def by_size(table: pd.DataFrame) -> pd.DataFrame:
    """Order the breaches by `at_stake`: the cost that a group's gap comes to, or would."""
    costs = table[table["measure"] == "cost"].set_index(["factor", "level"])["expected"]
    breached = table[table["breach"]]
    expected = costs.loc[pd.MultiIndex.from_frame(breached[["factor", "level"]])].to_numpy()
    breached = breached.assign(at_stake=(breached["ratio"] - 1) * expected)
    # Of equal gaps, the one of the whole portfolio and of cost comes first.
    order = np.lexsort((breached["measure"] != "cost", -breached["at_stake"].abs().round(2)))
    return breached.iloc[order]


def group_name(factor: str, level: str) -> str:
    if factor == PERIOD:
        return f"period {level}"
    return {OVERALL: "overall", AS_CHARGED: "as charged"}.get(factor, f"{factor} {level}")


def breaches(table: pd.DataFrame, drift: pd.DataFrame, controls: Sequence[str]) -> list[str]:
    """Write a sentence for each breach, the largest first, and those of the mix last."""
    sentences = []
    for row in by_size(table).to_dict("records"):
        actual = "actual claims are" if row["measure"] == "claims" else "actual cost is"
        basis = "expected"
        if row["factor"] == AS_CHARGED:
            basis = f"what is quoted for the base period's mix of {', '.join(controls)}"
        sentences.append(
            f"{group_name(row['factor'], row['level'])}: {actual} {row['ratio']:.3f} of {basis} "
            f"({row['lower']:.3f} to {row['upper']:.3f})"
        )
    moved = drift[drift["breach"]].drop_duplicates("factor")
    for row in moved.sort_values("stability_index", ascending=False).to_dict("records"):
        sentences.append(
            f"{row['factor']}: the mix has moved (stability index {row['stability_index']:.2f})"
        )
    return sentences


def can_tell(table: pd.DataFrame) -> bool:
    """Tell whether the rows are enough to judge the cost of the whole portfolio."""
    return bool(np.isfinite(_cost(table)["detectable"]))


def answer(table: pd.DataFrame, count: int) -> str:
    """Say what was found, given the `count` of breaches, and how much could have been."""
    found = "There is 1 breach." if count == 1 else f"There are {count} breaches."
    if not can_tell(table):
        few = "too few of these members had cost to judge the prices by."
        return f"{found} Beyond that it cannot tell: {few}" if count else f"Cannot tell: {few}"
    cost = _cost(table)
    groups = table[table["measure"] == "cost"]
    unjudged = int(groups["detectable"].isna().sum())
    text = f"Cost is {_gap(cost['ratio'])} what the model expects"
    for ratio in groups.loc[groups["factor"] == AS_CHARGED, "ratio"]:
        text += f", and {_gap(ratio)} what is quoted"
    if not count:
        found = f"No breach in the {len(groups) - unjudged} groups that could be judged."
    text += f". {found}"
    if unjudged:
        text += f" {unjudged} of {len(groups)} groups are too small to judge."
    text += f" It would have seen a rise of {cost['detectable']:.1%} in all cost"
    parts = groups.loc[~groups["factor"].isin([OVERALL, AS_CHARGED]), "detectable"].dropna()
    if len(parts):
        text += f", or of {parts.median():.0%} in a typical group"
    return f"{text}, {round(10 * POWER)} times in 10."


def _cost(table: pd.DataFrame) -> pd.Series:
    whole = overall(table)
    return whole[whole["measure"] == "cost"].iloc[0]


def _gap(ratio: float) -> str:
    return f"{abs(ratio - 1):.1%} {'above' if ratio > 1 else 'below'}"

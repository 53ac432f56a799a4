"""The relativities of a model with coefficients."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from mlpricing.models.base import PricingEstimator
from mlpricing.models.relativities import probes
from mlpricing.report.charts import GREY, chart, colour, label_levels, new_figure, short
from mlpricing.report.model_details import View
from mlpricing.report.page import MONEY, Block, Chart, Details, Table, Text, number_text

_MOST_FACTORS = 12
_MOST_LEVELS = 20
_LINKS = {
    "logit": "Nearly all members of some groups are users, so the frequency's coefficients "
    "multiply the odds of being one. The relativities are those of the base member.",
    "identity": "This model adds: a premium is the intercept plus a weight, in money, for each "
    "factor. The relativities are those of the base member.",
}


def _glm_blocks(_: Any, tables: Mapping[str, Any], name: str, drawn: bool) -> list[Block]:
    fit, relativities = tables["fit.json"], tables["relativities.csv"]
    blocks: list[Block] = [relativity_chart(relativities, name)] if drawn else []
    if "interactions" in fit:
        pairs = ", ".join(" × ".join(pair) for pair in fit["interactions"])
        held = f"Interactions: {pairs}. The relativities are those of the base member."
        blocks.append(Text(held if pairs else "Cross-validation found no interaction."))
    if "ceiling" in fit:
        blocks.append(
            Text(
                f"A factor has a long tail, so the product of the relativities stops at a pure "
                f"premium of {number_text(fit['ceiling'])}, before any loading for a cap."
            )
        )
    if "uplift_by" in fit:
        blocks.append(
            Text(
                "Cost without a claim, or claims without a cost, fall unevenly over "
                f"{', '.join(fit['uplift_by'])}. Severity's relativities carry that."
            )
        )
    caption = "Each with its 95% interval, and the p-value of its making no difference."
    for link in fit.get("links", {}).values():
        blocks.append(Text(_LINKS[link]))
    shown = [_with_p_values(table, caption) for table in (relativities, tables["coefficients.csv"])]
    return [*blocks, Details("Relativities", shown[:1]), Details("Coefficients", shown[1:])]


GLM_VIEW = View(_glm_blocks, {"coefficients.csv", "relativities.csv"})


def priced_relativities(estimator: PricingEstimator) -> pd.DataFrame:
    """As a GLM's relativities.csv, without intervals, from any estimator's prices."""
    table, codes = probes(estimator.factors_)
    return pd.concat(
        table.assign(part=part, relativity=prices[1:] / prices[0])
        for part, prices in zip(("frequency", "severity"), estimator.price(codes), strict=True)
    )


def relativity_chart(table: pd.DataFrame, name: str) -> Chart:
    factors = list(table.groupby("factor", sort=False))[:_MOST_FACTORS]
    figure, panels = new_figure(len(factors), height=2.4)
    for (factor, rows), axes in zip(factors, panels, strict=True):
        for place, (part, own) in enumerate(rows.groupby("part", sort=False)):
            draw = _curve if own["value"].count() > 2 else _levels
            draw(axes, own, str(part), place)
        axes.axhline(1, color=GREY, lw=0.8, zorder=0)
        # An interval may be all but endless, where a level has hardly any claims.
        low, high = axes.get_ylim()
        axes.set_ylim(max(low, 0), min(high, 2 * np.nan_to_num(rows["relativity"].max(), nan=1.0)))
        axes.set_title(short(str(factor), 40))
    caption = "Relativities against the most exposed level, or against the median"
    caption += ", with 95% intervals." if "relativity_low" in table else "."
    if table["part"].nunique() > 1:
        caption += " Frequency is blue, with dots or a full line; severity has squares or dashes."
    if table["factor"].nunique() > len(factors):
        caption += f" Only the first {len(factors)} factors are drawn."
    return chart(f"relativities_{name}", figure, caption)


def _curve(axes: Any, rows: pd.DataFrame, part: str, place: int) -> None:
    rows = rows[rows["value"].notna()]
    axes.plot(rows["value"], rows["relativity"], ("-", "--")[place], color=colour(place))
    axes.locator_params(axis="x", nbins=5)
    if "relativity_low" in rows:
        axes.fill_between(rows["value"], *_interval(rows), color=colour(place), alpha=0.15, lw=0)


def _levels(axes: Any, rows: pd.DataFrame, part: str, place: int) -> None:
    rows = rows[:_MOST_LEVELS]
    at = np.arange(len(rows)) + (0 if part == "premium" else 0.2 * place - 0.1)
    axes.plot(at, rows["relativity"], "os"[place], color=colour(place), ms=4)
    if "relativity_low" in rows:
        axes.vlines(at, *_interval(rows), color=colour(place), lw=1)
    axes.set_xlim(-0.5, len(rows) - 0.5)
    label_levels(axes, list(rows["level"]))


def _interval(rows: pd.DataFrame) -> list[pd.Series]:
    ends = (rows[f"relativity_{end}"] for end in ("low", "high"))
    return [end.fillna(rows["relativity"]).clip(upper=1e9) for end in ends]


def _with_p_values(table: pd.DataFrame, caption: str) -> Table:
    shown = table.drop(columns="value", errors="ignore").dropna(axis=1, how="all")
    money = dict.fromkeys(["weight", "weight_low", "weight_high"], MONEY)
    return Table(shown, caption, {"p_value": ".4f"} | money, most_rows=500)

"""The chapter that shows how the models price."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from mlpricing.evaluation.pricing.explanation import (
    EFFECTS,
    IMPORTANCE,
    INTERACTIONS,
    MEMBERS,
    MEMBERS_OF_A_CURVE,
)
from mlpricing.evaluation.pricing.results import ModelResult
from mlpricing.report import charts
from mlpricing.report.page import Block, Chapter, Chart, Details, Gallery, Table

_MOST_BARS = 12
_MOST_PAIRS = 6


def explanation_section(results: Sequence[ModelResult]) -> Chapter:
    """`results` come best first. A model with one price for all has nothing to show."""
    varied = [
        r for r in results if IMPORTANCE in r.tables and r.tables[IMPORTANCE]["importance"].any()
    ]
    if not varied:
        return Chapter("How the models price", [])
    best = varied[0]
    places = {result.label: at for at, result in enumerate(results)}
    importance = best.tables[IMPORTANCE]
    pairs = _pairs(best)
    bars = [_bars("importance", best, importance.set_index("factor")["importance"][:_MOST_BARS])]
    if len(pairs):
        bars.append(_bars("interactions", best, pairs[:_MOST_PAIRS]))
    curves = pd.concat({r.label: r.tables[EFFECTS] for r in varied}, names=["model"]).reset_index(0)
    effects = [
        _effect(f"effect_{number}", str(name), curves[curves["factor"] == name], places)
        for number, name in enumerate(curves["factor"].unique()[:_MOST_BARS], 1)
    ]
    blocks: list[Block] = [
        Gallery(
            bars,
            "Importance is how far a factor typically moves a member's price. An interaction is "
            "how far two factors together move it from the product of their own effects. Both are "
            f"estimated on a sample of {MEMBERS} members."
            + ("" if len(pairs) else f" {best.label} has no interaction."),
        ),
        Gallery(
            effects,
            "The mean pure premium if every member had this value and nothing else changed, from "
            f"a sample of {MEMBERS_OF_A_CURVE} members. Grey bars are exposure. Where the models "
            "part, the data says little.",
        ),
    ]
    by_model = {
        "Importance": {
            r.label: r.tables[IMPORTANCE].set_index("factor")["importance"] for r in varied
        },
        "Interactions": {r.label: _pairs(r)[:_MOST_PAIRS] for r in varied},
    }
    tables = [
        Table(_side_by_side(columns), caption, dict.fromkeys(columns, ".1%"))
        for caption, columns in by_model.items()
        if any(map(len, columns.values()))
    ]
    blocks.append(Details("Importance and interactions of every model", tables))
    return Chapter("How the models price", blocks)


def _pairs(result: ModelResult) -> pd.Series:
    table = result.tables[INTERACTIONS]
    names = [" × ".join(sorted(pair)) for pair in zip(table["factor"], table["other"], strict=True)]
    return pd.Series(table["strength"].to_numpy(float), names)


def _side_by_side(columns: dict[str, pd.Series]) -> pd.DataFrame:
    return pd.concat(columns, axis=1, sort=False).rename_axis(" ").reset_index()


def _bars(name: str, result: ModelResult, sizes: pd.Series) -> Chart:
    figure, axes = charts.small_figure()
    axes.barh(range(len(sizes)), 100 * sizes.to_numpy(), color=charts.colour(0), height=0.7)
    axes.set_yticks(range(len(sizes)), [charts.short(each, 26) for each in sizes.index])
    axes.set(title=f"{name.capitalize()} in {charts.short(result.label)}")
    axes.set(xlabel="typical change of price, %", ylim=(max(len(sizes), 4) - 0.4, -0.6))
    return charts.chart(name, figure)


def _effect(name: str, factor: str, curves: pd.DataFrame, places: dict[str, int]) -> Chart:
    figure, axes = charts.small_figure()
    numeric = curves["value"].notna().any()
    for label, own in curves.groupby("model", sort=False):
        own = own[own["value"].notna()] if numeric else own
        x: Any = own["value"].to_numpy() if numeric else np.arange(len(own))
        style = charts.line_style(places[str(label)], joined=bool(numeric))
        axes.plot(x, own["pure_premium"].to_numpy(), label=charts.short(label), **style)
    charts.exposure_bars(axes, x, own["exposure_share"].to_numpy())
    if numeric:
        axes.locator_params("x", nbins=5)
    else:
        charts.label_levels(axes, own["level"].tolist())
    axes.set(title=charts.short(factor, 40), ylabel="pure premium")
    charts.legend(axes)
    return charts.chart(name, figure)

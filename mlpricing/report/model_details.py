"""What each model tells of itself, drawn from whichever tables it wrote, and its tuning."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from mlpricing.config.document import dotted
from mlpricing.evaluation.pricing.fitting import Fit
from mlpricing.evaluation.pricing.results import ModelResult
from mlpricing.models.base import PricingEstimator
from mlpricing.report.charts import GREY, INK, chart, colour, label_levels, new_figure, short
from mlpricing.report.page import Block, Chapter, Chart, Details, Preformatted, Table, number_text
from mlpricing.scoring.factors import Numeric

_MOST_FACTORS = 12
_MOST_LEVELS = 20
_MOST_LEAVES = 16


def models_section(results: Sequence[ModelResult]) -> Chapter:
    blocks: list[Block] = []
    for result in results:
        for number, (benefit, fit) in enumerate(result.swept.whole.items()):
            several = len(result.swept.whole) > 1
            # With many benefits, a chart for each would take longer to draw than the models to fit.
            drawn = number < 3
            own = _blocks(fit, f"{result.label}_{number}" if several else result.label, drawn)
            if own:
                title = f"{result.label}: {benefit}" if several else result.label
                blocks.append(Details(title, own, open=not several))
    return Chapter("Inside the models", blocks)


def tuning_section(results: Sequence[ModelResult]) -> Chapter:
    searches = [
        (f"{result.label}: {benefit}" if len(result.swept.trials) > 1 else result.label, trials)
        for result in results
        for benefit, trials in result.swept.trials.items()
        if trials
    ]
    if not searches:
        return Chapter("Tuning", [])
    figure, panels = new_figure(min(len(searches), 12), height=2.5)
    for (name, trials), axes in zip(searches, panels, strict=False):
        values = np.array([trial.value or np.nan for trial in trials])
        axes.plot(values, "o", ms=4)
        axes.step(range(len(values)), np.fmin.accumulate(values), color=INK, lw=1, where="post")
        stopped = np.flatnonzero(np.isnan(values))
        axes.plot(
            stopped, [0.97] * len(stopped), "x", color=GREY, transform=axes.get_xaxis_transform()
        )
        axes.set(title=short(name, 40), xlabel="trial")
    caption = (
        "Each trial's premium deviance on the tuning folds, and the best so far. A cross is one "
        "that was pruned or failed. These figures chose the parameters, so they run low."
    )
    states = pd.DataFrame(
        [
            {"search": name}
            | {
                state: sum(t.state == state for t in trials)
                for state in ("complete", "pruned", "failed")
            }
            for name, trials in searches
        ]
    )
    return Chapter("Tuning", [chart("tuning", figure, caption), Table(states)])


def _blocks(fit: Fit, name: str, drawn: bool) -> list[Block]:
    tables, blocks = fit.tables, list[Block]()
    params = {key: value for key, value in fit.estimator.get_params().items() if value is not None}
    if params:
        blocks.append(Details("Parameters", [Table(_listed(params))]))
    if "candidates.csv" in tables and drawn:
        from mlpricing.report.copula import blocks as copula_blocks

        estimator: Any = fit.estimator
        blocks += copula_blocks(estimator)
    if "coefficients.csv" in tables:
        blocks += [_relativities(fit.estimator, name)] if drawn else []
        blocks.append(Details("Coefficients", [Table(tables["coefficients.csv"], most_rows=500)]))
    if "rules.csv" in tables:
        blocks += [_pruning(tables["pruning.csv"], name)] if drawn else []
        leaves = tables["leaf_matrix.csv"].iloc[:, : _MOST_LEAVES + 1]
        caption = (
            f"Pure premium: frequency leaves down, severity leaves (up to {_MOST_LEAVES}) across."
        )
        blocks += [
            Details("The trees", [Preformatted(tables["trees.txt"])], open=True),
            Details("Rules", [Table(tables["rules.csv"], most_rows=1100)]),
            Details("Matrix of leaves", [Table(leaves, caption, heat=True)]),
        ]
    known = {"candidates.csv", "coefficients.csv", "rules.csv", "pruning.csv", "leaf_matrix.csv"}
    for file, table in tables.items():
        if file not in known and isinstance(table, pd.DataFrame):
            blocks.append(Details(file, [Table(table)], open=len(table) <= 12))
    return blocks


def _listed(params: dict[str, Any]) -> pd.DataFrame:
    rows = [(name, number_text(value)) for name, value in dotted(params).items()]
    return pd.DataFrame(rows, columns=["parameter", "value"])


def _relativities(estimator: PricingEstimator, name: str) -> Chart:
    factors = estimator.factors_
    base = np.array([[factor.reference for factor in factors]])
    figure, panels = new_figure(min(len(factors), _MOST_FACTORS), height=2.4)
    for column, (factor, axes) in enumerate(zip(factors, panels, strict=False)):
        if isinstance(factor, Numeric):
            values = (
                np.array(factor.centres) if factor.cuts else np.linspace(factor.low, factor.high)
            )
        else:
            values = np.arange(min(len(factor.labels), _MOST_LEVELS))
            label_levels(axes, factor.labels[:_MOST_LEVELS])
        codes = np.repeat(base, len(values) + 1, axis=0)
        codes[1:, column] = values
        for label, prices in zip(("frequency", "severity"), estimator.price(codes), strict=True):
            style = "-" if isinstance(factor, Numeric) else "o"
            axes.plot(values, prices[1:] / prices[0], style, label=label, ms=4)
        axes.axhline(1, color=GREY, lw=0.8, zorder=0)
        axes.set_title(short(factor.name, 40))
    panels[0].legend(fontsize=8, frameon=False)
    caption = "Relativities against the most exposed level, or against the median."
    return chart(f"relativities_{name}", figure, caption)


def _pruning(curve: pd.DataFrame, name: str) -> Chart:
    figure, panels = new_figure(2, height=2.4)
    for (part, own), axes in zip(curve.groupby("part"), panels, strict=True):
        axes.plot(own["leaves"], own["cv_deviance_change"], ".-", color=colour(0))
        for leaves in own[own["chosen"]]["leaves"][:1]:
            axes.axvline(leaves, color=colour(1), lw=1)
        axes.set_xscale("log", base=2)
        axes.xaxis.set_major_formatter("{x:g}")
        axes.set(title=f"Pruning the {part} tree", xlabel="leaves")
    caption = "Cross-validated deviance against that of no split. The line marks the tree kept."
    return chart(f"pruning_{name}", figure, caption)

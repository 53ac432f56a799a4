"""What each model tells of itself, in the view that it names, and its tuning."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from mlpricing.config.document import dotted
from mlpricing.evaluation.pricing.fitting import Fit
from mlpricing.evaluation.pricing.results import ModelResult
from mlpricing.report.charts import GREY, INK, chart, new_figure, short
from mlpricing.report.page import Block, Chapter, Details, Table, number_text
from mlpricing.report.relativities import glm_blocks, priced_relativities, relativity_chart
from mlpricing.report.tree_charts import tree_blocks

# The tables that each of the report's own views shows.
_SHOWN = {
    "glm": {"coefficients.csv", "relativities.csv"},
    "cart": {"rules.csv", "pruning.csv", "leaf_matrix.csv", "nodes.csv"},
    "copula": {"candidates.csv", "coefficients.csv"},
}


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
    own: Any = getattr(fit.estimator, "inner", fit.estimator)
    params = {key: value for key, value in own.get_params().items() if value is not None}
    if params:
        blocks.append(Details("Parameters", [Table(_listed(params))]))
    kind = fit.estimator.report_kind or ""
    # A subclass of one of ours may have replaced the tables that its view needs.
    shown = _SHOWN.get(kind, set())
    if not shown - {"leaf_matrix.csv", "candidates.csv"} <= set(tables):
        kind, shown = "", set()
    if kind == "glm":
        blocks += glm_blocks(tables, name, drawn)
    elif kind == "cart":
        blocks += tree_blocks(tables, name, drawn)
    elif kind == "copula":
        blocks += _copula_blocks(own, name) if drawn else []
        blocks.append(Details("Coefficients", [Table(tables["coefficients.csv"], most_rows=500)]))
    for file, table in tables.items():
        if file not in shown and isinstance(table, pd.DataFrame):
            blocks.append(Details(file, [Table(table)], open=len(table) <= 12))
    return blocks


def _copula_blocks(estimator: Any, name: str) -> list[Block]:
    from mlpricing.report.copula import blocks

    return [*blocks(estimator), relativity_chart(priced_relativities(estimator), name)]


def _listed(params: dict[str, Any]) -> pd.DataFrame:
    rows = [(name, number_text(value)) for name, value in dotted(params).items()]
    return pd.DataFrame(rows, columns=["parameter", "value"])

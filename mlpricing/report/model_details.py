"""What each model tells of itself, in the view that it names, and its tuning."""

from collections.abc import Callable, Mapping, Sequence, Set
from dataclasses import dataclass
from importlib import import_module
from typing import Any

import numpy as np
import pandas as pd

from mlpricing.config.document import dotted
from mlpricing.evaluation.pricing.fitting import Fit
from mlpricing.evaluation.pricing.results import ModelResult
from mlpricing.models.wrapping import innermost
from mlpricing.report.charts import GREY, INK, chart, new_figure, short
from mlpricing.report.page import Block, Chapter, Details, Table, number_text
from mlpricing.scoring.built_in import BUILT_IN


@dataclass(frozen=True)
class View:
    """How the report shows one kind of estimator. The table of built-in estimators names it."""

    # Called with the estimator, its tables, a name for its charts, and whether to draw them.
    blocks: Callable[[Any, Mapping[str, Any], str, bool], list[Block]]
    # The tables that it cannot do without, and the further ones that it shows.
    needs: Set[str]
    also_shows: Set[str] = frozenset()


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
    metric = results[0].swept.ranking
    figure, panels = new_figure(min(len(searches), 12), height=2.5)
    for (name, trials), axes in zip(searches, panels, strict=False):
        losses = np.array([trial.value for trial in trials], float)
        sign = metric.loss(1.0)
        values = sign * losses
        best = sign * np.fmin.accumulate(losses)
        axes.plot(values, "o", ms=4)
        axes.step(range(len(values)), best, color=INK, lw=1, where="post")
        stopped = np.flatnonzero(np.isnan(values))
        axes.plot(
            stopped, [0.97] * len(stopped), "x", color=GREY, transform=axes.get_xaxis_transform()
        )
        axes.set(title=short(name, 40), xlabel="trial")
    caption = (
        f"Each trial's {metric.heading} on the tuning folds, and the best so far. "
        "A cross is one that was pruned or failed. These figures chose the parameters, so they "
        "flatter the model."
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
    tables = fit.tables
    blocks: list[Block] = []
    own = innermost(fit.estimator)
    params = {key: value for key, value in own.used_params().items() if value is not None}
    if params:
        blocks.append(Details("Parameters", [Table(_listed(params))]))
    shown: Set[str] = set()
    view = _view_of(fit.estimator.report_kind)
    # A subclass of one of ours may have replaced the tables that its view needs.
    if view and view.needs <= set(tables):
        blocks += view.blocks(own, tables, name, drawn)
        shown = view.needs | view.also_shows
    for file, table in tables.items():
        if file not in shown and isinstance(table, pd.DataFrame):
            blocks.append(Details(file, [Table(table)], open=len(table) <= 12))
    return blocks


def _view_of(kind: str | None) -> View | None:
    target = BUILT_IN[kind].view if kind in BUILT_IN else None
    if target is None:
        return None
    module, _, name = target.partition(":")
    return getattr(import_module(f"mlpricing.report.{module}"), name)


def _listed(params: dict[str, Any]) -> pd.DataFrame:
    rows = [(name, number_text(value)) for name, value in dotted(params).items()]
    return pd.DataFrame(rows, columns=["parameter", "value"])

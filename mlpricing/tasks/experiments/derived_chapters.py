"""A pricing report's chapters on history and on unpaid claims."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from mlpricing.data.derived.completion import COMPLETION
from mlpricing.data.training.prepare import Prepared
from mlpricing.evaluation.execution.executor import Executor
from mlpricing.evaluation.pricing.folding import Folding
from mlpricing.evaluation.pricing.history_gain import history_gain
from mlpricing.evaluation.pricing.sweep import SweptModel
from mlpricing.models.base import PricingEstimator
from mlpricing.report.completion import completion_section
from mlpricing.report.history import history_section
from mlpricing.report.page import Chapter
from mlpricing.tasks.running.output import write_csv


def history_chapter(
    prepared: Prepared,
    executor: Executor,
    folding: Folding,
    ranked: Sequence[SweptModel],
    untuned: Mapping[str, PricingEstimator],
) -> list[Chapter]:
    """`folding` is the one that ranked the models, and `untuned` has them by label."""
    history = prepared.adjustments.get("history")
    found = history and history_gain(executor, folding, ranked, untuned, history["factors"])
    return [history_section(found)] if found else []


def completion_chapter(prepared: Prepared, folder: Path) -> list[Chapter]:
    """It also writes completion.csv."""
    if not prepared.completion:
        return []
    write_csv(prepared.completion.table, folder / COMPLETION)
    return [completion_section(prepared.completion)]

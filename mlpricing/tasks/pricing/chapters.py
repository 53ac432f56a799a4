"""A pricing report's chapters on history, on unpaid claims and on single years."""

from collections.abc import Mapping, Sequence
from dataclasses import fields
from pathlib import Path

import pandas as pd

from mlpricing.data.derived.completion import COMPLETION
from mlpricing.data.small_cells import SmallCells
from mlpricing.data.training.prepare import PreparedRows
from mlpricing.data.training.rows import Rows
from mlpricing.evaluation.pricing.folding import FoldedCells
from mlpricing.evaluation.pricing.history_gain import history_gain
from mlpricing.evaluation.pricing.results import ModelResult
from mlpricing.evaluation.pricing.sweep import SweptModel
from mlpricing.evaluation.workers.executor import Executor
from mlpricing.models.base import PricingEstimator
from mlpricing.report.completion import completion_section
from mlpricing.report.history import history_section
from mlpricing.report.output import write_csv
from mlpricing.report.page import Chapter
from mlpricing.scoring.factors import Factor


def shock_years(rows: Rows, factors: Sequence[Factor], small: SmallCells, out: Path) -> Chapter:
    """Write the tables of what the shock did to the corrected `rows`, and give their chapter."""
    from mlpricing.evaluation.shock.portfolio import shocked_portfolio
    from mlpricing.report.shock.years import shock_years_section

    found = shocked_portfolio(rows, factors, small)
    for field in fields(found):
        if (table := getattr(found, field.name)) is not None:
            write_csv(table, out / f"shock_{field.name}.csv")
    return shock_years_section(found)


def copula_years(results: Sequence[ModelResult], rows: Rows, out: Path) -> list[Chapter]:
    """Write periods.csv for each copula that was fitted on the cells `rows`, and give a chapter."""
    blocks = []
    for result in results:
        fits = result.swept.whole
        if not any(fit.estimator.report_kind == "copula" for fit in fits.values()):
            continue
        from mlpricing.models.copula.periods import winners_by_period
        from mlpricing.report.copula import periods_table

        found = {name: winners_by_period(fit.estimator, rows, name) for name, fit in fits.items()}
        if tables := {name: table for name, table in found.items() if table is not None}:
            table = pd.concat(tables, names=["benefit"]).reset_index(0, drop=len(fits) == 1)
            write_csv(table, out / "models" / result.label / "periods.csv")
            blocks.append(periods_table(table, result.label))
    return [Chapter("The winning copula by period", blocks)] if blocks else []


def history_chapter(
    prepared: PreparedRows,
    executor: Executor,
    folding: FoldedCells,
    ranked: Sequence[SweptModel],
    untuned: Mapping[str, PricingEstimator],
) -> list[Chapter]:
    """`folding` is the one that ranked the models, and `untuned` has them by label."""
    history = prepared.adjustments.get("history")
    found = history and history_gain(executor, folding, ranked, untuned, history["factors"])
    return [history_section(found)] if found else []


def completion_chapter(prepared: PreparedRows, folder: Path) -> list[Chapter]:
    """It also writes completion.csv."""
    if not prepared.completion:
        return []
    write_csv(prepared.completion.table, folder / COMPLETION)
    return [completion_section(prepared.completion)]

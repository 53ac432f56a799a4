"""What a pricing run tells of each year alone: the shock's mark on it, and its winning copula."""

from collections.abc import Sequence
from dataclasses import fields
from pathlib import Path

import pandas as pd

from mlpricing.data.small_cells import SmallCells
from mlpricing.data.training.rows import Rows
from mlpricing.evaluation.pricing.results import ModelResult
from mlpricing.report.page import Chapter
from mlpricing.scoring.factors import Factor
from mlpricing.tasks.running.output import write_csv


def shock_years(rows: Rows, factors: Sequence[Factor], small: SmallCells, out: Path) -> Chapter:
    """Write the tables of what the shock did to the corrected `rows`, and give their chapter."""
    from mlpricing.evaluation.shock.portfolio import shocked_portfolio
    from mlpricing.report.shock_years import shock_years_section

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

"""Read and check an experiment's data, and fit nothing."""

import os
from pathlib import Path
from typing import Any

import pandas as pd

from mlpricing.config.loading import ExperimentSource, Overrides, load_experiment
from mlpricing.config.pricing import PricingExperiment
from mlpricing.data.accounting.one_way import benefit_table, one_way_tables
from mlpricing.data.accounting.portfolio import load_portfolio
from mlpricing.data.accounting.reconciliation import refusal
from mlpricing.data.database import connect, memory_bytes
from mlpricing.data.training.prepare import prepare
from mlpricing.errors import InputError
from mlpricing.progress import say, warn
from mlpricing.report.data_check import check_page, series_page
from mlpricing.report.page import Page, write_page
from mlpricing.scoring.storage import write_json
from mlpricing.tasks.running.output import staged_folder

_PAGE = "data_check.html"

# data_summary.json, the page, and the warnings to give once both are written.
Checked = tuple[dict[str, Any], Page, list[str]]


def check(
    experiment: ExperimentSource,
    out: str | os.PathLike[str] | None = None,
    overrides: Overrides = (),
    *,
    data: pd.DataFrame | None = None,
    memory: str | None = None,
) -> dict[str, Any]:
    """Write `data_summary.json` and `data_check.html` to the folder `out`, and return the summary.

    The arguments are those of `run`; the default folder is out/NAME-check.
    Members that `run` would refuse give a `PricingWarning`, since the page is what explains them.
    """
    settings = load_experiment(experiment, overrides, data)
    out = Path(out or Path("out") / f"{settings.name}-check")
    if (out / "leaderboard.csv").exists():
        raise InputError(
            f"--out {out}: a check would replace the run in this folder. Name another."
        )
    inspect = _check_members if settings.task == "pricing" else _check_series
    with staged_folder(out) as folder:
        summary, page, warnings = inspect(settings, memory_bytes(memory))
        write_page(page, folder / _PAGE)
        write_json(folder / "data_summary.json", summary, indent=2)
    say(f"Report: {out / _PAGE}")
    for warning in warnings:
        warn(warning)
    return summary


def _check_members(experiment: PricingExperiment, memory: int | None) -> Checked:
    with connect(memory) as connection:
        portfolio = load_portfolio(connection, experiment.data, experiment.split.column)
        summary = portfolio.summary
        for line in summary.lines():
            say(line)
        objection = refusal(summary, experiment.data)
        adjustments = {}
        try:
            prepared = prepare(connection, experiment, portfolio)
            adjustments = prepared.adjustments
            if experiment.premium:
                from mlpricing.tasks.experiments.pricing.premium_terms import read_terms

                read_terms(experiment, prepared)
        except InputError:
            # A split or a cap may well fail on data that are refused anyway.
            if objection is None:
                raise
        tables = one_way_tables(connection, experiment.data, portfolio) if summary.used.rows else {}
        benefits = benefit_table(connection, portfolio) if len(portfolio.benefits) > 1 else None
    return (
        summary.as_dict() | {"adjustments": adjustments},
        check_page(experiment.name, summary, objection, tables, benefits, adjustments),
        [f"a run would stop: {objection}"] if objection else [],
    )


def _check_series(experiment: Any, memory: int | None) -> Checked:
    from mlpricing.data.series.loading import load_panel
    from mlpricing.data.series.shock_series import load_usage
    from mlpricing.data.series.summary import summarise_series

    if experiment.task == "shock":
        summary = summarise_series(load_usage(experiment, memory).panel)
    else:
        summary = summarise_series(load_panel(experiment.data))
    lines = [f"Read {summary.headline()}", *summary.remarks()]
    for line in lines:
        say(line)
    page = series_page(experiment.name, lines, summary.warnings(), summary.table())
    return summary.as_dict(), page, summary.warnings()

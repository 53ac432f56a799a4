"""Read and check an experiment's data, and fit nothing."""

import os
from pathlib import Path
from typing import Any

import pandas as pd

from mlpricing.config.loading import ExperimentSource, Overrides, load_experiment
from mlpricing.config.pricing import PricingExperiment
from mlpricing.data.accounting.one_way import benefit_table, one_way_tables
from mlpricing.data.accounting.reconciliation import refusal
from mlpricing.data.database import connect, memory_bytes
from mlpricing.data.derived.completion import COMPLETION
from mlpricing.data.training.loading import inspected, read_portfolio
from mlpricing.data.training.prepare import prepare
from mlpricing.errors import InputError
from mlpricing.progress import say, warn
from mlpricing.report.completion import completion_section
from mlpricing.report.data_check import check_page, series_page
from mlpricing.report.output import staged_folder, write_csv
from mlpricing.report.page import Page, write_page
from mlpricing.scoring.storage import write_json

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
    """Read and check an experiment's data, and fit nothing.

    It does all that `run` does before the first fit, and writes ``data_summary.json`` and
    ``data_check.html``; with days of payment, ``completion.csv`` too.

    Parameters
    ----------
    experiment : str, path or dict
        The experiment's YAML file, or the same keys as a dict.
    out : str or path, optional
        The folder to write. The default is ``out/NAME-check``.
    overrides : mapping or sequence of str, optional
        Keys to change, as ``{"data.cap": 500}`` or ``["data.cap=500"]``.
    data : DataFrame, optional
        The member table, in place of the file at ``data.path``.
    memory : str, optional
        How much memory reading may take, such as ``"4GB"``. Beyond it, the disk is used.

    Returns
    -------
    dict
        The content of ``data_summary.json``: the ``rows``, ``exposure``, ``claims`` and ``cost``
        in use, what was ``set_aside``, the ``problems`` found, and the ``adjustments``.

    Raises
    ------
    InputError
        If a key, a column or a value is wrong.

    Warns
    -----
    PricingWarning
        For each problem that may make prices wrong, and for data that `run` would refuse. The
        page is still written, since it is what explains them.

    Examples
    --------
    >>> import pandas as pd
    >>> import mlpricing
    >>> members = pd.DataFrame({"age": [25, 40, 60], "years": [1, 1, 0], "paid": [0, 90, 0]})
    >>> keys = {"exposure": "years", "cost": "paid", "factors": {"age": "numeric"}}
    >>> experiment = {"name": "plan", "data": keys, "split": {"fraction": 0}}
    >>> summary = mlpricing.check(experiment, data=members)
    >>> summary["rows"], summary["cost"], list(summary["set_aside"])
    (2, 90.0, ['zero_exposure'])
    """
    settings = load_experiment(experiment, overrides, data)
    out = Path(out or Path("out") / f"{settings.name}-check")
    if (out / "leaderboard.csv").exists():
        raise InputError(
            f"--out {out}: a check would replace the run in this folder. Name another."
        )
    with staged_folder(out) as folder:
        if settings.task == "pricing":
            summary, page, warnings = _check_members(settings, memory_bytes(memory), folder)
        else:
            summary, page, warnings = _check_series(settings, memory_bytes(memory))
        write_page(page, folder / _PAGE)
        write_json(folder / "data_summary.json", summary, indent=2)
    say(f"Report: {out / _PAGE}")
    for warning in warnings:
        warn(warning)
    return summary


def _check_members(experiment: PricingExperiment, memory: int | None, folder: Path) -> Checked:
    from mlpricing.tasks.pricing.doubts import check_prices

    data, least = experiment.data, experiment.min_members
    with connect(memory) as connection:
        portfolio = read_portfolio(connection, data, experiment.split.column)
        summary, prepared = portfolio.summary.shareable(least), None
        for line in summary.lines():
            say(line)
        objection, warnings = refusal(summary, data), summary.warnings()
        try:
            prepared = inspected(prepare(connection, experiment, portfolio), experiment)
            # The next step gives its own warnings.
            warnings = prepared.portfolio.summary.warnings()
            prepared = check_prices(experiment, prepared)
            summary = prepared.portfolio.summary
        except InputError:
            # A split or a cap may well fail on data that are refused anyway.
            if objection is None:
                raise
        tables = one_way_tables(connection, data, portfolio, least) if summary.used.rows else {}
        benefits = benefit_table(connection, portfolio) if len(portfolio.benefits) > 1 else None
    remarks, further = prepared.remarks() if prepared else [], []
    for line in remarks:
        say(line)
    if prepared and prepared.completion:
        write_csv(prepared.completion.table, folder / COMPLETION)
        further.append(completion_section(prepared.completion))
    return (
        prepared.summary_dict() if prepared else summary.as_dict(),
        check_page(experiment.name, summary, objection, tables, benefits, remarks, further),
        [*warnings, *([f"a run would stop: {objection}"] if objection else [])],
    )


def _check_series(experiment: Any, memory: int | None) -> Checked:
    from mlpricing.data.series.loading import load_panel
    from mlpricing.data.series.shock_series import load_usage
    from mlpricing.data.series.summary import summarise_series

    if experiment.task == "shock":
        summary = summarise_series(load_usage(experiment, memory).panel)
    else:
        summary = summarise_series(load_panel(experiment.data))
    lines = summary.lines()
    for line in lines:
        say(line)
    page = series_page(experiment.name, lines, summary.warnings(), summary.table())
    return summary.as_dict(), page, summary.warnings()

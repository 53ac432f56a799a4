"""Read and check an experiment's data, and fit nothing."""

import os
from contextlib import closing
from pathlib import Path
from typing import Any

import pandas as pd

from mlpricing.config.experiment import Experiment
from mlpricing.config.grid import described
from mlpricing.config.loading import ExperimentSource, Overrides, load_experiment
from mlpricing.config.pricing import PricingExperiment
from mlpricing.data.accounting.one_way import benefit_table, one_way_tables
from mlpricing.data.accounting.reconciliation import refusal
from mlpricing.data.database import memory_bytes
from mlpricing.data.derived.completion import COMPLETION
from mlpricing.data.training.loading import inspected
from mlpricing.data.training.prepare import PreparedRows, prepare
from mlpricing.data.training.wildcards import expanded
from mlpricing.errors import InputError, UnusableRows
from mlpricing.premium.period import price_period
from mlpricing.premium.terms import read_terms
from mlpricing.progress import collecting, say, silenced, warn
from mlpricing.report.completion import completion_section
from mlpricing.report.data_check import check_page, series_page
from mlpricing.report.output import staged_folder, write_csv
from mlpricing.report.page import Page, write_page
from mlpricing.runs.experiment import accept, load_plan
from mlpricing.scoring.storage import write_json
from mlpricing.tasks.base import Portfolios, Workspace
from mlpricing.tracking.recorder import without_autologging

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

    It does all that `run` does before the first fit, but opens neither MLflow nor a stored study.
    It writes ``data_summary.json`` and ``data_check.html``; with days of payment,
    ``completion.csv`` too.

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
        For each problem that may make prices wrong, and for data, models or folds that `run`
        would refuse. The page is still written, since it is what explains them.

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
    if isinstance(settings, PricingExperiment):
        settings = expanded(settings)
    out = Path(out or Path("out") / f"{settings.name}-check")
    if (out / "leaderboard.csv").exists():
        raise InputError(
            f"--out {out}: a check would replace the run in this folder. Name another."
        )
    limit = memory_bytes(memory)
    with staged_folder(out) as folder, closing(Portfolios(limit)) as portfolios:
        workspace = Workspace(folder, memory=limit, portfolios=portfolios)
        if isinstance(settings, PricingExperiment):
            summary, page, warnings = _check_members(settings, workspace)
        else:
            summary, page, warnings = _check_series(settings, workspace)
        warnings += _check_variants(experiment, overrides, data, workspace)
        write_page(page, folder / _PAGE)
        write_json(folder / "data_summary.json", summary, indent=2)
    say(f"Report: {out / _PAGE}")
    for warning in dict.fromkeys(warnings):
        warn(warning)
    return summary


def _read(settings: Experiment, workspace: Workspace) -> Any:
    """Take the first half of a run, which ends before the first fit."""
    tuning = settings.tuning.model_copy(update={"storage": None, "study": None})
    # An outside regressor is tried on a few rows.
    with without_autologging():
        return accept(settings.model_copy(update={"tuning": tuning}), workspace).inputs


def _check_members(experiment: PricingExperiment, workspace: Workspace) -> Checked:
    from mlpricing.tasks.pricing.reading import with_links

    data = experiment.data
    connection = workspace.portfolios.connection
    objection = None
    with silenced(), collecting() as warnings:
        portfolio = workspace.portfolios.load(experiment)
        prepared: PreparedRows | None
        try:
            prepared = with_links(_read(experiment, workspace), workspace).prepared
        except InputError as error:
            objection = str(error)
            prepared = _rows_alone(experiment, workspace)
    summary = prepared.portfolio.summary if prepared else portfolio.summary
    summary = summary.shareable(experiment.min_members)
    remarks = prepared.remarks() if prepared else []
    for line in [*portfolio.summary.shareable(experiment.min_members).lines(), *remarks]:
        say(line)
    tables = {}
    if summary.used.rows:
        tables = one_way_tables(connection, data, portfolio, experiment.min_members)
    benefits = benefit_table(connection, portfolio) if len(portfolio.benefits) > 1 else None
    further = []
    if prepared and prepared.completion:
        write_csv(prepared.completion.table, workspace.folder / COMPLETION)
        further.append(completion_section(prepared.completion))
    warnings += summary.warnings()
    if objection:
        warnings.append(f"a run would stop: {objection}")
    return (
        prepared.summary_dict() if prepared else summary.as_dict(),
        check_page(experiment.name, summary, objection, tables, benefits, remarks, further),
        warnings,
    )


def _rows_alone(experiment: PricingExperiment, workspace: Workspace) -> PreparedRows | None:
    """Prepare the rows of an experiment that a run refuses. A wrong key about them is an error."""
    from mlpricing.tasks.pricing.shock import check_shock

    portfolio = workspace.portfolios.load(experiment)
    try:
        prepared = prepare(workspace.portfolios.connection, experiment, portfolio)
        prepared = inspected(prepared, experiment)
        price_period(experiment, prepared)
        read_terms(experiment, prepared)
        check_shock(experiment, prepared)
    except InputError:
        # A split or a cap may well fail on data that are refused anyway.
        if refusal(portfolio.summary, experiment.data) is None:
            raise
        return None
    return prepared


def _check_variants(
    source: ExperimentSource, overrides: Overrides, data: Any, workspace: Workspace
) -> list[str]:
    """Say what a run would refuse in a grid's variants."""
    found = []
    where = ""
    try:
        variants = load_plan(source, overrides, data)
        for variant in variants if isinstance(variants, list) else ():
            where = f"sweep, with {described(variant.values)}: "
            try:
                with silenced():
                    _read(variant.settings, workspace)
            except UnusableRows as error:
                found.append(f"the variant {variant.name} would fail: {error}")
    except InputError as error:
        found.append(f"a run would stop: {where}{error}")
    return found


def _check_series(experiment: Any, workspace: Workspace) -> Checked:
    from mlpricing.data.series.loading import load_panel
    from mlpricing.data.series.shock_series import load_usage
    from mlpricing.data.series.summary import summarise_series

    if experiment.task == "shock":
        summary = summarise_series(load_usage(experiment, workspace.memory).panel)
    else:
        summary = summarise_series(load_panel(experiment.data))
    lines = summary.lines()
    for line in lines:
        say(line)
    warnings = summary.warnings()
    try:
        with silenced():
            _read(experiment, workspace)
    except InputError as error:
        warnings.append(f"a run would stop: {error}")
    page = series_page(experiment.name, lines, warnings, summary.table())
    return summary.as_dict(), page, warnings

"""Read and check a pricing experiment's data, and fit nothing."""

import os
from pathlib import Path
from typing import Any

import pandas as pd

from mlpricing.config.loading import ExperimentSource, Overrides, load_experiment
from mlpricing.data.database import connect, memory_bytes
from mlpricing.data.one_way import benefit_table, one_way_tables
from mlpricing.data.portfolio import load_portfolio
from mlpricing.data.prepare import prepare
from mlpricing.data.summary import refusal
from mlpricing.errors import InputError
from mlpricing.models.storage import write_json
from mlpricing.progress import say, warn
from mlpricing.report.data_check import check_page
from mlpricing.report.page import write_page
from mlpricing.tasks.output import staged_folder

_PAGE = "data_check.html"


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
    Data that `run` would refuse give a `PricingWarning`, since the page is what explains them.
    """
    settings = load_experiment(experiment, overrides, data)
    if settings.task != "pricing":
        raise InputError(f"check reads the data of a pricing experiment, not of a {settings.task}.")
    out = Path(out or Path("out") / f"{settings.name}-check")
    if (out / "leaderboard.csv").exists():
        raise InputError(
            f"--out {out}: a check would replace the run in this folder. Name another."
        )
    with staged_folder(out) as folder, connect(memory_bytes(memory)) as connection:
        portfolio = load_portfolio(connection, settings.data, settings.split.column)
        summary = portfolio.summary
        for line in summary.lines():
            say(line)
        objection = refusal(summary, settings.data)
        adjustments = {}
        try:
            adjustments = prepare(connection, settings, portfolio).adjustments
        except InputError:
            # A split or a cap may well fail on data that are refused anyway.
            if objection is None:
                raise

        one_way = one_way_tables(connection, settings.data, portfolio) if summary.used.rows else {}
        benefits = benefit_table(connection, portfolio) if len(portfolio.benefits) > 1 else None
        page = check_page(settings.name, summary, objection, one_way, benefits, adjustments)
        write_page(page, folder / _PAGE)
        result = summary.as_dict() | {"adjustments": adjustments}
        write_json(folder / "data_summary.json", result, indent=2)
    say(f"Report: {out / _PAGE}")
    if objection:
        warn(f"a run would stop: {objection}")
    return result

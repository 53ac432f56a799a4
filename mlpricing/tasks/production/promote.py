"""Moving a model to production after a gate."""

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from mlpricing.config.loading import Overrides
from mlpricing.config.reading import ReadOptions, read_options
from mlpricing.data.reading.opening import Readable
from mlpricing.errors import InputError, RunError
from mlpricing.evaluation.production.impact import Impact
from mlpricing.progress import warn
from mlpricing.tasks.production.checks import Check
from mlpricing.tasks.production.gate import MAX_CHANGE
from mlpricing.tasks.production.new_rows import NewRows
from mlpricing.tasks.production.review import earlier_names, verdict_on
from mlpricing.tracking.lookup import choose, model_runs
from mlpricing.tracking.production import ALIAS, Registry
from mlpricing.tracking.store import check_name


@dataclass(frozen=True)
class Promotion:
    """What `promote` found and did.

    Attributes
    ----------
    name, model, run_id : str
        The experiment, and the candidate's label and MLflow run.
    previous : int or None
        The version that was in production.
    checks : list
        Each has a `name`, a `detail`, and `passed`: True, False, or None if it could not be made.
    impact : object or None
        The change in premiums, as `totals`, `spread` and `cells`. None when there is nothing in
        production, or no rows to price. `impact_title` says which premiums it compares.
    version : int or None
        The version now in production, or None if nothing was moved.
    passed : bool
        Whether no check failed.
    """

    name: str
    model: str
    run_id: str
    previous: int | None
    checks: list[Check]
    impact: Impact | None = dataclasses.field(default=None, repr=False)
    impact_title: str = dataclasses.field(default="", repr=False)
    version: int | None = None

    @property
    def passed(self) -> bool:
        return all(check.passed is not False for check in self.checks)


def promote(
    name: str,
    model: str | None = None,
    *,
    run_id: str | None = None,
    variant: str | None = None,
    data: Readable | None = None,
    overrides: Overrides = (),
    format: Mapping[str, Any] | ReadOptions | None = None,
    max_change: float = MAX_CHANGE,
    dry_run: bool = False,
    force: bool = False,
    tracking_uri: str | None = None,
    review: Callable[[Promotion], None] | None = None,
) -> Promotion:
    """Check a model, and make it the one at models:/NAME@production.

    The gate tests the candidate's balance, and its accuracy against production's, on rows that
    neither was fitted on. It also limits the change in the premium that is charged.

    Parameters
    ----------
    name : str
        The experiment's name.
    model : str, optional
        A model's label, or its URI models:/m-ID. Default: the best of the run.
    run_id : str, optional
        The MLflow run of a grid, a sweep or one model, or its first characters.
        Default: the latest.
    variant : str, optional
        A variant of a grid. Default: the one with the best model.
    data : path, list of paths or DataFrame, optional
        Rows to check on, laid out like the experiment's own. Default: its test rows.
    overrides : mapping or list of str, optional
        Changes to the way the rows are read, as in {"data.claims_file.path": "new.csv"}.
    format : mapping, optional
        Settles what the file leaves open, as in {"decimal": ","}.
    max_change : float, default 0.25
        The share by which the total premium may rise or fall.
    dry_run : bool, default False
        Make the checks, and move nothing.
    force : bool, default False
        Promote although a check fails. The history records it.
    tracking_uri : str, optional
        The MLflow store. Default: MLFLOW_TRACKING_URI, else mlruns/mlflow.db.
    review : callable, optional
        Is given the `Promotion` before any move.

    Returns
    -------
    Promotion
        The checks, the impact and the new version.

    Raises
    ------
    RunError
        If the gate refuses the model, unless `force` or `dry_run` is set.

    Examples
    --------
    >>> import mlpricing, pandas as pd
    >>> members = pd.DataFrame({"plan": ["basic", "full"] * 150, "paid": [90.0, 200, 110] * 100})
    >>> data = {"cost": "paid", "factors": {"plan": "categorical"}}
    >>> experiment = {"name": "promoted", "data": data, "models": ["flat"]}
    >>> result = mlpricing.run(experiment, data=members, workers=1)
    >>> promotion = mlpricing.promote("promoted")
    >>> promotion.model, promotion.passed, promotion.version
    ('flat', True, 1)
    """
    if not max_change > 0:
        raise InputError(f"--max-change {max_change}: expected a share above 0, such as 0.1")
    check_name(name)
    new = NewRows(data, overrides, read_options(format))
    registry = Registry.open(name, tracking_uri)
    runs = model_runs(registry.client, registry.uri, name)
    run = choose(runs, model, run_id, variant)
    previous = registry.current()
    if previous and registry.version(previous).run_id == run.run_id:
        return Promotion(name, run.label, run.run_id, previous, [], version=previous)
    verdict = verdict_on(registry, run, previous, new, max_change)
    checks = verdict.checks + ([] if previous else earlier_names(registry, runs))
    result = Promotion(
        name, run.label, run.run_id, previous, checks, verdict.impact, verdict.impact_title
    )
    if review:
        review(result)
    if dry_run:
        return result
    if not (result.passed or force):
        failed = "".join(f"\n  {c.name}: {c.detail}" for c in result.checks if c.passed is False)
        raise RunError(
            f"{run.label} is refused, and {ALIAS} is as it was. --force overrides this.{failed}"
        )
    for check in result.checks:
        if check.passed is None:
            warn(f"the {check.name} of {run.label} was not checked: {check.detail}")
    record = "\n".join(f"{c.name} {outcome(c)}: {c.detail}" for c in result.checks)
    move = registry.promote(run, previous, "forced" if force else "passed", record[:4000])
    return dataclasses.replace(result, version=move.version)


def outcome(check: Check) -> str:
    return {True: "passed", False: "FAILED", None: "not checked"}[check.passed]

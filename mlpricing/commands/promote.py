"""Move a model to production, once it has passed the gate."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from mlpricing.config.loading import Overrides
from mlpricing.config.reading import ReadOptions, read_options
from mlpricing.data.reading.opening import Readable
from mlpricing.errors import InputError, RunError
from mlpricing.evaluation.production.impact import Impact
from mlpricing.production.checks import Check
from mlpricing.production.forecast_gate import backtest_of, compare_backtests
from mlpricing.production.gate import MAX_CHANGE, Verdict, judge
from mlpricing.production.new_rows import NewRows
from mlpricing.production.repair import VersionHealth, health_of, reproduces
from mlpricing.production.stored_model import StoredModel
from mlpricing.progress import warn
from mlpricing.tracking.fetching import model_folder
from mlpricing.tracking.lookup import ModelRun, choose, model_runs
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
    If the version in production is broken, it is first repaired from the copy in its run.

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
        Make the checks, and move nothing. The result's `passed` is what ``--check`` exits by.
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
    found = registry.current()
    previous = found
    health = health_of(registry, previous) if previous else VersionHealth("", None)
    checks = []
    if previous and health.fault and health.address and not dry_run:
        previous = _repair(registry, previous, health.fault, health.address)
        health = VersionHealth("", f"models:/{name}/{previous}")
    elif health.fault:
        checks.append(_production_check(health))
    if previous and not dry_run:
        # One that was promoted by hand, or by an earlier release, may lack the mark.
        registry.show_version(previous)
    if previous and registry.origin(previous)[1] == run.run_id:
        if checks and not dry_run:
            raise RunError(f"{ALIAS}: {checks[0].detail}")
        return Promotion(name, run.label, run.run_id, found, checks, version=previous)
    verdict = verdict_on(registry, run, previous, health.address, new, max_change)
    checks += verdict.checks
    if not previous:
        checks += earlier_names(registry, runs)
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


def _repair(registry: Registry, number: int, fault: str, address: str) -> int | None:
    """Put a sound copy of production's model in its place, whatever becomes of the candidate."""
    with model_folder(address, registry.uri) as folder:
        version = registry.repair(number, folder).version
    warn(f"{fault}. {ALIAS} is repaired: version {version} is a sound copy of that model.")
    return version


def _production_check(health: VersionHealth) -> Check:
    advice = "`mlpricing promote` repairs it, from a sound copy."
    if not health.address:
        advice = "Its run has no sound copy either. Roll back, or promote another with --force."
    return Check(ALIAS, None if health.serves else False, f"{health.fault}. {advice}")


def outcome(check: Check) -> str:
    return {True: "passed", False: "FAILED", None: "not checked"}[check.passed]


def verdict_on(
    registry: Registry,
    run: ModelRun,
    previous: int | None,
    served_at: str | None,
    new: NewRows,
    max_change: float,
) -> Verdict:
    """Check `run` against the version `previous`, which loads from `served_at` if at all."""
    gate = run.ranking.gate
    if gate == "none":
        raise InputError(
            f"{registry.name} is a {run.task} experiment: it measures, and serves nothing"
        )
    if gate == "backtest" and new.source is not None:
        raise InputError("--data: a forecaster is judged by its backtest, and takes no rows")
    candidate = None
    production = None
    try:
        with model_folder(registry.address(run), registry.uri) as folder:
            loads = reproduces(folder)
            if gate == "rows":
                candidate = StoredModel.load(folder, run.label, registry.uri)
            else:
                backtest = backtest_of(registry.backtest(folder, run.run_id), run.label)
    except InputError as error:
        raise RunError(
            f"{run.label} does not load, so not even --force promotes it: {error}"
        ) from None
    try:
        if previous and served_at:
            with model_folder(served_at, registry.uri) as folder:
                if candidate is None:
                    served = backtest_of(*registry.served_backtest(folder, previous))
                    return Verdict([loads, compare_backtests(backtest, served)])
                production = StoredModel.load(folder, f"version {previous}", registry.uri)
    except InputError as error:
        return Verdict([loads, Check("accuracy", False, f"{ALIAS} cannot be compared: {error}")])
    if candidate is None:
        return Verdict([loads])
    verdict = judge(candidate, production, new, run.metrics.get("test_balance"), max_change)
    return dataclasses.replace(verdict, checks=[loads, *verdict.checks])


def earlier_names(registry: Registry, runs: Sequence[ModelRun]) -> list[Check]:
    """A renamed experiment must not pass for a new one, while callers still get the old model."""
    names = dict.fromkeys(run.settings["name"] for run in runs)
    return [
        Check(
            "name",
            False,
            f"these runs were made under the name {name!r}, which has version {version} in "
            f"{ALIAS}. models:/{name}@{ALIAS} would stay as it is. In MLflow, give the experiment "
            "and the registered model the same name.",
        )
        for name in names
        if name != registry.name and (version := dataclasses.replace(registry, name=name).current())
    ]

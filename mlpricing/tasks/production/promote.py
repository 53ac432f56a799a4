"""Moving a model to production after a gate, moving back, and the record of both."""

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mlpricing.config.loading import Overrides
from mlpricing.config.reading import ReadOptions, read_options
from mlpricing.data.reading.opening import Readable
from mlpricing.errors import InputError, RunError
from mlpricing.evaluation.production.impact import Impact
from mlpricing.models.saved import CHECK_TOLERANCE, check_gap, load_saved
from mlpricing.progress import warn
from mlpricing.scoring.model import PricingModel
from mlpricing.tasks.production.forecast_gate import backtest_of, compare_backtests
from mlpricing.tasks.production.gate import Check, Verdict, judge
from mlpricing.tasks.production.stored_model import NewRows, StoredModel
from mlpricing.tracking.fetching import model_folder, sweep_file
from mlpricing.tracking.lookup import ModelRun, choose, model_runs
from mlpricing.tracking.production import ALIAS, Move, Registry
from mlpricing.tracking.store import open_client, resolve_uri


@dataclass(frozen=True)
class Promotion:
    """`version` is the one now in production, or None if the alias was not moved."""

    name: str
    model: str
    run_id: str
    previous: int | None
    checks: list[Check]
    # None when there is nothing in production, or no rows to price.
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
    data: Readable | None = None,
    overrides: Overrides = (),
    format: Mapping[str, Any] | ReadOptions | None = None,
    dry_run: bool = False,
    force: bool = False,
    tracking_uri: str | None = None,
    review: Callable[[Promotion], None] | None = None,
) -> Promotion:
    """Make a model of the experiment `name` the one at models:/NAME@production.

    By default it is the best of the latest run. A model that fails the gate raises `RunError`,
    unless `force` or `dry_run` is set. `review` sees the impact and the checks before any move.
    """
    new = NewRows(data, overrides, read_options(format))
    registry = _registry(name, tracking_uri)
    run = choose(model_runs(registry.client, registry.uri, name), model, run_id)
    previous = registry.current()
    if previous and registry.version(previous).run_id == run.run_id:
        return Promotion(name, run.label, run.run_id, previous, [], version=previous)
    verdict = _verdict(registry, run, previous, new)
    result = Promotion(
        name, run.label, run.run_id, previous, verdict.checks, verdict.impact, verdict.impact_title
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
    checks = "\n".join(f"{c.name} {outcome(c)}: {c.detail}" for c in result.checks)
    move = registry.promote(run, previous, "forced" if force else "passed", checks[:4000])
    return dataclasses.replace(result, version=move.version)


def outcome(check: Check) -> str:
    return {True: "passed", False: "FAILED", None: "not checked"}[check.passed]


def rollback(name: str, *, tracking_uri: str | None = None) -> Move:
    """Undo the last promotion that still stands."""
    registry = _known_registry(name, tracking_uri)
    current, standing = registry.current(), registry.standing()
    # With the alias taken off by hand, the last promotion is the one to go back to.
    earlier = standing[:-1] if current else standing
    for move in reversed(earlier):
        if move.version == current:
            continue
        if (version := registry.version(int(move.version or 0))) is None:
            warn(f"version {move.version} was deleted, so the rollback goes further back.")
            continue
        try:
            with model_folder(f"models:/{name}/{move.version}", registry.uri) as folder:
                if not (check := _reproduces(folder)).passed:
                    raise InputError(check.detail)
        except InputError as error:
            raise RunError(f"cannot go back to version {move.version}: {error}") from None
        return registry.roll_back(dataclasses.replace(move, run_id=version.run_id), current)
    raise RunError(f"{name}: no earlier version was in {ALIAS}, so there is none to go back to.")


def history(name: str, *, tracking_uri: str | None = None) -> pd.DataFrame:
    """The moves of `production`, oldest first: when, who, which run, and the gate's result."""
    moves = _known_registry(name, tracking_uri).moves()
    columns = [field.name for field in dataclasses.fields(Move)]
    table = pd.DataFrame(map(dataclasses.asdict, moves), columns=columns)
    return table.astype({"version": "Int64", "previous": "Int64"})


def _registry(name: str, tracking_uri: str | None) -> Registry:
    uri = resolve_uri(tracking_uri)
    return Registry(open_client(uri, create=False), uri, name)


def _known_registry(name: str, tracking_uri: str | None) -> Registry:
    registry = _registry(name, tracking_uri)
    if not registry.moves():
        # This refuses a misspelt name.
        model_runs(registry.client, registry.uri, name)
    return registry


def _verdict(registry: Registry, run: ModelRun, previous: int | None, new: NewRows) -> Verdict:
    if run.tags.get("task") == "shock":
        raise InputError(f"{registry.name} is a shock experiment: it measures, and serves nothing")
    try:
        with model_folder(f"runs:/{run.run_id}/model", registry.uri) as folder:
            loads = _reproduces(folder)
            candidate = (
                StoredModel.load(folder, run.label) if run.tags["task"] == "pricing" else None
            )
    except InputError as error:
        raise RunError(
            f"{run.label} does not load, so not even --force promotes it: {error}"
        ) from None
    if candidate is None and new.source is not None:
        raise InputError("--data: a forecaster is judged by its backtest, and takes no rows")
    try:
        if candidate is None:
            return Verdict([loads, *_against_backtest(registry, run, previous)])
        production = None
        if previous:
            with model_folder(f"models:/{registry.name}/{previous}", registry.uri) as folder:
                production = StoredModel.load(folder, f"version {previous}")
    except InputError as error:
        return Verdict([loads, Check("accuracy", False, f"{ALIAS} cannot be compared: {error}")])
    verdict = judge(candidate, production, new, run.metrics.get("test_balance"))
    return dataclasses.replace(verdict, checks=[loads, *verdict.checks])


def _against_backtest(registry: Registry, run: ModelRun, previous: int | None) -> list[Check]:
    if not previous:
        return []
    tables = [
        backtest_of(*sweep_file(registry.client, registry.uri, run_id, "backtest.csv"))
        for run_id in (run.run_id, registry.version(previous).run_id)
    ]
    return [compare_backtests(*tables)]


def _reproduces(folder: Path) -> Check:
    model = load_saved(folder)
    if not isinstance(model, PricingModel):
        finite = bool(np.isfinite(model.forecast()["forecast"]).any())
        return Check("load", finite, f"it loads, and gives {'' if finite else 'no '}forecasts")
    if (gap := check_gap(model, folder)) <= CHECK_TOLERANCE:
        return Check("load", True, "it loads, and reproduces its stored check prices")
    return Check("load", False, f"its prices are up to {gap:.2g} off its stored check prices")

"""Moving a model to production after a gate, moving back, and the record of both."""

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from mlpricing.config.loading import Overrides
from mlpricing.config.reading import ReadOptions, read_options
from mlpricing.data.reading.opening import Readable
from mlpricing.errors import InputError, RunError
from mlpricing.evaluation.production.impact import Impact
from mlpricing.progress import warn
from mlpricing.tasks.production.checks import Check
from mlpricing.tasks.production.gate import MAX_CHANGE
from mlpricing.tasks.production.new_rows import NewRows
from mlpricing.tasks.production.review import earlier_names, reproduces, verdict_on
from mlpricing.tracking.fetching import model_folder
from mlpricing.tracking.lookup import choose, model_runs
from mlpricing.tracking.production import ALIAS, Move, Registry
from mlpricing.tracking.store import check_name, open_client, resolve_uri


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
    """Make a model of the experiment `name` the one at models:/NAME@production.

    By default it is the best of the latest run. A model that fails the gate raises `RunError`,
    unless `force` or `dry_run` is set. `review` sees the impact and the checks before any move.
    """
    if not max_change > 0:
        raise InputError(f"--max-change {max_change}: expected a share above 0, such as 0.1")
    check_name(name)
    new = NewRows(data, overrides, read_options(format))
    registry = _registry(name, tracking_uri)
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
                if not (check := reproduces(folder)).passed:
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

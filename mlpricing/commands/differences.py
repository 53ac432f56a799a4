"""How two logged runs differ: in their keys, their data and their code, and in their loss."""

import json
from collections.abc import Mapping
from typing import Any, get_args

import pandas as pd
import yaml
from pydantic import BaseModel

from mlpricing.config.document import dotted
from mlpricing.config.loading import schema_of
from mlpricing.errors import InputError, redact
from mlpricing.evaluation.comparable import MATRIX
from mlpricing.evaluation.gaps import LOSSES, Gap, PairedLosses
from mlpricing.tracking.fetching import file_if_logged
from mlpricing.tracking.flavor import EXPERIMENT
from mlpricing.tracking.lineage import UNCOMMITTED
from mlpricing.tracking.lookup import SETTINGS, ModelRun
from mlpricing.tracking.production import Registry

_CODE_TAGS = {
    "mlpricing.version": "mlpricing",
    "mlflow.source.git.commit": "git commit",
    UNCOMMITTED: "not committed",
    "code_fingerprint": "own code",
}


def losses_of(registry: Registry, run: ModelRun) -> PairedLosses | None:
    """Fetch a model's members' losses. Forecasters and older runs have none."""
    found = file_if_logged(registry.client, registry.uri, run.run_id, LOSSES)
    return PairedLosses.from_json(json.loads(found)) if found else None


def paired_gap(own: PairedLosses | None, other: PairedLosses | None) -> Gap | None:
    return own.gap_to(other) if own and other and own.pairs_with(other) else None


def differences(registry: Registry, first: ModelRun, second: ModelRun) -> pd.DataFrame:
    """List all in which the two differ, and then their scores. A lacking value is None."""
    if first.task != second.task:
        raise InputError(f"--diff: one is a {first.task} run, and the other a {second.task} run")
    described = [_described(registry, run) for run in (first, second)]
    _drop_lone_defaults(first.task, described[0]["key"], described[1]["key"])
    rows = []
    for kind in described[0]:
        own, other = (each[kind] for each in described)
        rows += [
            {"kind": kind, "key": key, "first": own.get(key), "second": other.get(key)}
            for key in own | other
            if own.get(key) != other.get(key) or kind == "run"
        ]
    ranking = second.ranking
    score = ranking.scores[0]
    line: dict[str, Any] = {"kind": "score", "key": score}
    line |= {"first": first.metrics.get(score), "second": second.metrics.get(score)}
    is_logged = line["first"] is not None and line["second"] is not None
    if is_logged and first.scored_on(ranking) == second.scored_on(ranking):
        line["gap"] = line["second"] - line["first"]
        gap = paired_gap(losses_of(registry, second), losses_of(registry, first))
        if gap and first.ranking.scores[0] == score:
            reach = gap.upper - gap.gap
            line |= {"gap_lower": line["gap"] - reach, "gap_upper": line["gap"] + reach}
    columns = ["kind", "key", "first", "second", "gap", "gap_lower", "gap_upper"]
    table = pd.DataFrame([*rows, line], columns=columns, dtype=object)
    return table.astype(dict.fromkeys(columns[4:], float))


def _described(registry: Registry, run: ModelRun) -> dict[str, dict[str, Any]]:
    data = {
        name.removesuffix("_fingerprint"): text
        for name, text in run.tags.items()
        if name.endswith("_fingerprint") and name not in (*_CODE_TAGS, MATRIX)
    }
    code = {title: run.tags.get(name) for name, title in _CODE_TAGS.items()}
    code |= {name: text for name, text in run.tags.items() if name.startswith("code.")}
    others = (f"{SETTINGS}.", "sweep.")
    return {
        "run": {"model": run.label, "run_id": run.run_id},
        "key": _keys(registry, run),
        "parameter": {key: text for key, text in run.params.items() if not key.startswith(others)},
        "data": data,
        "code": code,
    }


def _keys(registry: Registry, run: ModelRun) -> dict[str, str]:
    """Give the experiment's keys. Models go by label, so that a new one does not shift the rest."""
    text = file_if_logged(registry.client, registry.uri, run.sweep_id, EXPERIMENT)
    if text is None:
        return run.settings
    document = yaml.safe_load(text)
    models = document.get("models") or ()
    if all(isinstance(model, Mapping) and "label" in model for model in models):
        document["models"] = {model.pop("label"): model for model in models}
    # An empty value says no more than one that is lacking.
    return {
        key: redact(value) for key, value in dotted(document).items() if value not in (None, [], {})
    }


def _drop_lone_defaults(task: str, one: dict[str, str], other: dict[str, str]) -> None:
    """Drop the keys that only one run has, at their default: of a new section, or release."""
    for key in one.keys() ^ other.keys():
        keys = one if key in one else other
        if keys[key] in map(str, _defaults(schema_of(task), key.split("."))):
            del keys[key]


def _defaults(kind: Any, path: list[str]) -> list[Any]:
    """Find the default at `path` in a section, or in each section that a type may hold."""
    if not (isinstance(kind, type) and issubclass(kind, BaseModel)):
        return [found for inner in get_args(kind) for found in _defaults(inner, path)]
    if (field := kind.model_fields.get(path[0])) is None:
        return []
    return _defaults(field.annotation, path[1:]) if path[1:] else [field.default]

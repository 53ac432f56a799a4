"""From a file or a mapping to a checked experiment, and back to YAML."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ValidationError

from mlpricing.config.base import FRAME_PLACEHOLDER
from mlpricing.config.document import (
    document_text,
    extended,
    parse_setting,
    read_document,
    with_value,
)
from mlpricing.config.experiment import Experiment
from mlpricing.errors import InputError, nearest, redact
from mlpricing.scoring.values.arrow_frames import as_pandas

TASKS = ("pricing", "forecast", "shock")
SWEEP = "sweep"

ExperimentSource = str | os.PathLike[str] | Mapping[str, Any] | Experiment
Overrides = Mapping[str, Any] | Sequence[str]


@dataclass(frozen=True)
class Unvalidated:
    """An experiment as the user gave it, not yet checked."""

    document: Mapping[str, Any]
    # What messages call it.
    origin: str
    overridden: Sequence[str]


def schema_of(task: str) -> type[Experiment]:
    return getattr(import_module(f"mlpricing.config.{task}"), f"{task.title()}Experiment")


def load_experiment(source: ExperimentSource, overrides: Overrides = (), data: Any = None) -> Any:
    """The experiment of whichever task `source` names. Of a grid, it is the one without `sweep`.

    `overrides` maps dotted keys to values, or lists them as `key.path=value`.
    `data` takes the place of `data.path`.
    """
    if isinstance(source, Experiment) and not overrides and data is None:
        return source
    written = read_written(source, overrides, data)
    return checked(written.document, written.origin)


def read_written(source: ExperimentSource, overrides: Overrides, data: Any) -> Unvalidated:
    if isinstance(source, Experiment):
        source = source.model_dump(exclude_unset=True, by_alias=True)
    if isinstance(source, Mapping):
        origin, folder, document = "the experiment", Path.cwd(), extended(source)
    else:
        origin, folder = str(source), Path(source).resolve().parent
        document = read_document(Path(source))
    if not isinstance(overrides, Mapping):
        overrides = dict(parse_setting(setting, folder) for setting in overrides)
    overrides = {**overrides, **({} if data is None else {"data.path": as_pandas(data)})}
    for key, value in overrides.items():
        try:
            document = with_value(document, key.split("."), value)
        except InputError as error:
            raise InputError(f"--set {key}: {error}") from None
    return Unvalidated(document, origin, list(overrides))


def checked(document: Mapping[str, Any], origin: str) -> Experiment:
    document = {key: value for key, value in document.items() if key != SWEEP}
    task = document.get("task", "pricing")
    if task not in TASKS:
        hint = nearest(task, TASKS) or f" The tasks are {', '.join(TASKS)}."
        raise InputError(f"{origin}: unknown task {str(task)!r}.{hint}")
    schema = schema_of(task)
    for key in document:
        if key not in schema.model_fields and repr(SWEEP) in nearest(key, [SWEEP, "seed"]):
            raise InputError(f"{origin}: unknown key {str(key)!r}.{nearest(key, [SWEEP])}")
    try:
        return schema.model_validate(document)
    except ValidationError as error:
        raise InputError(f"{origin}: {_explain(error, document)}") from None


def resolved(experiment: Experiment, defaults: bool = True) -> dict[str, Any]:
    """The experiment with its `defaults` and absolute paths, and without passwords."""
    document = _without_frames(experiment).model_dump(
        mode="json", exclude_none=True, exclude_defaults=not defaults, by_alias=True
    )
    if experiment.tuning.storage:
        document["tuning"]["storage"] = redact(experiment.tuning.storage)
    return document


def _without_frames(section: BaseModel) -> Any:
    """Copy the section with a placeholder for each DataFrame, which no default compares with."""
    changes = {}
    for name, value in section:
        if isinstance(value, BaseModel) and (copy := _without_frames(value)) is not value:
            changes[name] = copy
        elif hasattr(value, "iloc"):
            changes[name] = FRAME_PLACEHOLDER
    return section.model_copy(update=changes) if changes else section


def write_experiment(experiment: Experiment, path: Path) -> None:
    path.write_text(document_text(resolved(experiment)), encoding="utf-8")


def _explain(error: ValidationError, document: Mapping[str, Any]) -> str:
    """One line for each faulty key, in the user's own terms."""
    faults: dict[str, list[tuple[bool, str]]] = {}
    for fault in error.errors():
        key = _key_path(fault["loc"], document, fault["type"] == "missing")
        if fault["type"] == "missing":
            message = "this key is required"
        elif fault["type"] == "value_error":
            message = fault["msg"].removeprefix("Value error, ")
        else:
            shown = fault["input"] if isinstance(fault["input"], str | int | float) else None
            message = fault["msg"].partition(" or instance of")[0].replace("Input should", "should")
            message += "" if shown is None else f", not {redact(repr(shown))}"
        faults.setdefault(key, []).append((fault["type"] == "value_error", message))
    lines = []
    for key, found in faults.items():
        # A key that takes several forms fails each of them; the most specific failure explains it.
        if any(other.startswith(f"{key}.") for other in faults):
            continue
        messages = [text for own, text in found if own] or [text for _, text in found]
        lines.append(f"{key}: " * bool(key) + "; or ".join(dict.fromkeys(messages)))
    return "\n  ".join(lines)


def _key_path(location: Sequence[str | int], document: Any, missing: bool) -> str:
    """The keys of `location` that stand in the document, without pydantic's names of forms."""
    keys = []
    for position, step in enumerate(location):
        steps = range(len(document)) if isinstance(document, list) else document
        if isinstance(steps, Mapping | range) and step in steps:
            document = document[step]
        elif not (missing and position == len(location) - 1):
            continue
        keys.append(str(step))
    return ".".join(keys)

"""The `sweep` key, which turns one experiment into a list of variants."""

import glob
import itertools
import json
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mlpricing import limits
from mlpricing.config.base import FRAME_PLACEHOLDER
from mlpricing.config.document import with_value, without
from mlpricing.config.experiment import Experiment
from mlpricing.config.instances import name_and_params
from mlpricing.config.loading import (
    SWEEP,
    ExperimentSource,
    Overrides,
    Unvalidated,
    checked,
    read_written,
    resolved,
)
from mlpricing.errors import InputError, redact

# A grid is one experiment, of one task, with one store.
_SHARED = ("name", "task", "extends", SWEEP, "tuning.storage", "tuning.study")
_NAME_LENGTH = 60


@dataclass(frozen=True)
class Variant:
    """`given` has each swept key's value, and `values` the same as `shown_value` gives it."""

    name: str
    values: Mapping[str, Any]
    settings: Experiment
    given: Mapping[str, Any]


def load_variants(
    source: ExperimentSource, overrides: Overrides = (), data: Any = None
) -> Experiment | list[Variant]:
    """Every combination of the values under `sweep`; or, without any, the one experiment."""
    if isinstance(source, Experiment) and not overrides and data is None:
        return source
    written = read_written(source, overrides, data)
    swept = _swept(written)
    if not swept:
        return checked(written.document, written.origin)
    count = math.prod(map(len, swept.values()))
    if count > limits.VARIANTS:
        sizes = " × ".join(f"{len(values):,}" for values in swept.values())
        raise InputError(
            f"{written.origin}: sweep: {sizes} values make {count:,} variants, and the limit is "
            f"{limits.VARIANTS:,}"
        )
    for key, values in swept.items():
        texts = [_text(value) for value in values if not hasattr(value, "columns")]
        if twice := [text for text in texts if texts.count(text) > 1]:
            raise InputError(f"{written.origin}: sweep.{key}: {twice[0]} is listed twice")
    return [
        _variant(written, f"{number:0{len(str(count))}}", dict(zip(swept, values, strict=True)))
        for number, values in enumerate(itertools.product(*swept.values()), 1)
    ]


def grid_document(variants: Sequence[Variant]) -> dict[str, Any]:
    """Write a grid as one experiment that gives the same variants, from any folder."""
    # A variant that takes a factor out would lose that factor's place among the others.
    fullest = min(variants, key=lambda variant: sum(own is None for own in variant.values.values()))
    sweep = {}
    for key in fullest.given:
        distinct = {id(variant.given[key]): variant.given[key] for variant in variants}
        sweep[key] = [_portable(value) for value in distinct.values()]
    return resolved(fullest.settings) | {SWEEP: sweep}


def _portable(value: Any) -> Any:
    """Give a swept value as YAML can hold it, with whole paths and without a password."""
    if isinstance(value, Mapping):
        return {_portable(key): _portable(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_portable(each) for each in value]
    if isinstance(value, int | float | None):
        return value
    if hasattr(value, "columns"):
        return FRAME_PLACEHOLDER
    if hasattr(value, "get_params"):
        name, params = name_and_params(value)
        return {"estimator": "".join(name), "params": params}
    path = str(getattr(value, "folder", Path.cwd()) / str(value))
    is_file = "." in str(value) and glob.glob(path)  # noqa: PTH207
    return path if is_file else redact(value)


def shown_value(value: Any) -> Any:
    """A number, text, true, false or None as it is, and anything else as one line of text."""
    if isinstance(value, str):
        return redact(value)
    return value if isinstance(value, int | float | None) else _text(value)


def described(values: Mapping[str, Any]) -> str:
    return ", ".join(f"{key}={_text(value)}" for key, value in values.items())


def briefly_described(values: Mapping[str, Any]) -> str:
    """With the last part of each key, where that tells them apart."""
    brief = {key.rpartition(".")[2]: value for key, value in values.items()}
    return described(brief if len(brief) == len(values) else values)


def _swept(written: Unvalidated) -> dict[str, list[Any]]:
    """The values of each key. An override of a swept key settles it."""
    given, origin = written.document.get(SWEEP) or {}, written.origin
    if not isinstance(given, Mapping):
        raise InputError(f"{origin}: sweep: give a list for each key, as in {{seed: [1, 2]}}")
    swept = {}
    for key, values in _flat(given).items():
        if values is None or any(_within(key, other) for other in written.overridden):
            continue
        if isinstance(values, str) or not isinstance(values, Iterable):
            raise InputError(f"{origin}: sweep.{key}: give a list of values, as in [{values}]")
        if any(_within(key, shared) for shared in _SHARED):
            raise InputError(f"{origin}: sweep.{key}: all variants share this key")
        if inner := [other for other in written.overridden if _within(other, key)]:
            raise InputError(f"{origin}: sweep.{key} would replace {inner[0]}, which was given too")
        listed = itertools.islice(values, limits.YAML_NODES)
        swept[key] = [each.item() if hasattr(each, "dtype") else each for each in listed]
        if not swept[key]:
            raise InputError(f"{origin}: sweep.{key}: the list of values is empty")
    return swept


def _variant(written: Unvalidated, number: str, values: Mapping[str, Any]) -> Variant:
    document, origin = written.document, f"{written.origin}, with {described(values)}"
    # A key within another swept one is set after it.
    for key in sorted(values, key=lambda key: key.count(".")):
        steps = key.split(".")
        try:
            # Null takes a factor or a filter out. Elsewhere it is a value like any other.
            if values[key] is None and key.startswith(("data.factors.", "data.where.")):
                document = without(document, steps)
            else:
                document = with_value(document, steps, values[key])
        except InputError as error:
            raise InputError(f"{written.origin}: sweep.{key}: {error}") from None
    words = (f"{key.rpartition('.')[2]} {_brief(value)}" for key, value in values.items())
    slug = "_".join(re.sub(r"[^A-Za-z0-9_.]+", "-", each).strip("-") for each in words)
    name = f"{number}_{slug}"[:_NAME_LENGTH].rstrip("-_.")
    shown = {key: shown_value(value) for key, value in values.items()}
    return Variant(name, shown, checked(document, origin), values)


def _flat(given: Mapping[Any, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in given.items():
        nested = isinstance(value, Mapping) and value
        flat |= _flat(value, f"{prefix}{key}.") if nested else {f"{prefix}{key}": value}
    return flat


def _within(key: str, other: str) -> bool:
    return f"{key}.".startswith(f"{other}.")


def _brief(value: Any) -> str:
    """A value's part of a name: of a mapping its keys, and of a path its last part."""
    if isinstance(value, Mapping):
        return " ".join(map(str, value))
    return _text(value).rpartition("/")[2]


def _text(value: Any) -> str:
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{key}: {_text(each)}" for key, each in value.items()) + "}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_text, value))}]"
    if isinstance(value, int | float | None):
        return json.dumps(value)
    # A table's text would show members' rows.
    return "<DataFrame>" if hasattr(value, "columns") else " ".join(redact(value).split())

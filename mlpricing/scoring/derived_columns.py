"""Columns that are worked out from others of the same row. Every route computes them here."""

import importlib
import sys
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError
from .expressions import Formula, compile_expression
from .expressions.operations import as_text, by_value
from .factors import Origin
from .storage import MANIFEST
from .values.frames import numbers_of
from .values.headers import Column, Kind
from .values.levels import levels_of

# Places in a lookup table, counted from its end.
_NO_KEY = -2
_UNLISTED = -1


@dataclass(frozen=True)
class DerivedColumn:
    """The column `name`, from `columns` of the same row."""

    name: str
    # The inputs that no file holds, as an age or a member's history gives them.
    given: Sequence[str] = field(default=(), kw_only=True)

    @property
    def columns(self) -> list[Column]:
        raise NotImplementedError

    def apply(self, values: Mapping[Column, Any]) -> Any:
        """Work out each row's value. `values` are as `as_kind` gives them."""
        raise NotImplementedError

    def example(self, column: Column) -> Any:
        """Make up a value of one of the `columns`."""
        return {"number": 1.0, "date": "2000-01-01"}.get(column.kind, "1")


@dataclass(frozen=True)
class Expression(DerivedColumn):
    text: str
    # What training found in the columns whose use does not tell their kind.
    kinds: Mapping[str, Kind]

    @cached_property
    def formula(self) -> Formula:
        return compile_expression(self.text, self.kinds.__getitem__)

    @cached_property
    def columns(self) -> list[Column]:
        return list(dict.fromkeys(self.formula.columns()))

    def apply(self, values: Mapping[Column, Any]) -> Any:
        dates = {column: _days(own) for column, own in values.items() if column.kind == "date"}
        result = self.formula.evaluate({**values, **dates})
        return (
            pd.to_datetime(result, unit="D").to_numpy() if self.formula.kind == "date" else result
        )


@dataclass(frozen=True)
class TableLookup(DerivedColumn):
    """The whole table: for each of the `key` columns its levels, and the `values` beside them."""

    key: Mapping[str, Sequence[str]]
    values: Sequence[Any]
    gives: Kind
    default: Any = None
    # Whether a code takes the value of its longest listed beginning.
    by_prefix: bool = False

    @cached_property
    def columns(self) -> list[Column]:
        return [Column(name, "text") for name in self.key]

    @cached_property
    def _keys(self) -> pd.Index:
        return pd.Index([*map(_joined, *self.key.values())], dtype=object)

    @cached_property
    def _results(self) -> np.ndarray:
        """The `values`, then those at the places `_NO_KEY` and `_UNLISTED`."""
        return np.array(
            [*self.values, None, self.default], object if self.gives == "text" else float
        )

    def apply(self, values: Mapping[Column, Any]) -> Any:
        places, codes = self._places(values)
        found = self._results[places]
        return as_text(codes, found.tolist()) if self.gives == "text" else found[codes]

    def count_unlisted(self, values: Mapping[Column, Any]) -> int:
        """Count the rows that have a key, but none that the table holds."""
        places, codes = self._places(values)
        return int((places[codes] == _UNLISTED).sum())

    def _places(self, values: Mapping[Column, Any]) -> tuple[np.ndarray, np.ndarray]:
        """Find each distinct key's place in the table, and which of those keys each row has."""
        columns = [values[column] for column in self.columns]
        key = by_value(_joined, "text")(*columns) if len(columns) > 1 else columns[0]
        asked = key.categories.to_numpy()
        places = self._keys.get_indexer(asked)
        longest = max(map(len, asked), default=0) if self.by_prefix else 0
        for length in range(longest - 1, 0, -1):
            waiting = np.flatnonzero(places == _UNLISTED)
            starts = np.array([text[:length] for text in asked[waiting]], object)
            places[waiting] = self._keys.get_indexer(starts)
        # A missing key has the code -1, and so takes the last.
        return np.append(places, _NO_KEY), key.codes

    def example(self, column: Column) -> Any:
        return self.key[column.name][0]


@dataclass(frozen=True)
class Function(DerivedColumn):
    """The user's `function`, named as module:name, of a DataFrame with the columns of `kinds`."""

    function: str
    kinds: Mapping[str, Kind]

    @property
    def columns(self) -> list[Column]:
        return [Column(name, kind) for name, kind in self.kinds.items()]

    def apply(self, values: Mapping[Column, Any]) -> Any:
        frame = pd.DataFrame({column.name: values[column] for column in self.columns})
        frame = frame.astype({name: "str" for name, kind in self.kinds.items() if kind == "text"})
        index = frame.index
        function = find_function(self.function)
        try:
            result = function(frame) if len(index) else np.empty(0)
        except Exception as error:
            # The user's code can fail in any way.
            raise InputError(
                f"{self.function} failed with {type(error).__name__}: {error}"
            ) from error
        return self._one_a_row(result, index)

    def _one_a_row(self, result: Any, index: pd.Index) -> Any:
        if isinstance(result, pd.DataFrame) and result.shape[1] == 1:
            result = result.iloc[:, 0]
        is_column = isinstance(result, list | tuple) or getattr(result, "ndim", 0) == 1
        if not is_column or len(result) != len(index):
            shape = f" of shape {result.shape}" if hasattr(result, "shape") else ""
            raise InputError(
                f"{self.function} must return one value for each of its {len(index):,} rows, "
                f"and gave a {type(result).__name__}{shape}."
            )
        column = pd.Series(result)
        # A function that sorts or groups its rows returns them in another order.
        if not column.index.equals(index) and set(column.index) == set(index):
            column = column.reindex(index)
        column = column.infer_objects()
        if pd.api.types.infer_dtype(column) in _NUMBERS:
            numbers = column.to_numpy(float, na_value=np.nan)
            return np.where(np.isfinite(numbers), numbers, np.nan)
        return column.to_numpy() if column.dtype.kind == "M" else as_kind(self.name, column, "text")


_NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty")


def find_function(name: str) -> Callable[..., Any]:
    """Import module:name. A command, unlike `python`, would not look in the current folder."""
    # No code is run from a saved model's folder.
    if str(Path.cwd()) not in sys.path and not Path(MANIFEST).exists():
        sys.path.append(str(Path.cwd()))
    module, _, attribute = name.partition(":")
    try:
        function = getattr(importlib.import_module(module), attribute)
    except Exception as error:
        raise InputError(f"cannot load {name}: {type(error).__name__}: {error}") from error
    if not callable(function):
        raise InputError(f"{name} is no function.")
    return function


def derive(rules: Sequence[DerivedColumn], read: Callable[[Column], Any]) -> dict[str, Any]:
    """Work out the columns of `rules` in order, by name. `read` gives each other input."""
    made: dict[str, Any] = {}
    inputs: dict[Column, Any] = {}
    for rule in rules:
        try:
            for column in rule.columns:
                if column not in inputs:
                    values = made[column.name] if column.name in made else read(column)
                    inputs[column] = as_kind(column.name, values, column.kind)
            made[rule.name] = rule.apply({column: inputs[column] for column in rule.columns})
        except InputError as error:
            raise InputError(f"data.derive.{rule.name}: {error}") from error.__cause__
    return made


def as_kind(name: str, values: Any, kind: Kind) -> Any:
    """Give a parsed or derived column as floats, as days, or as a Categorical of tidy levels."""
    if kind == "text":
        return as_text(*levels_of(values))
    if (kind == "date") != (kind_of(values) == "date"):
        raise InputError(f"{name!r} is needed as a {kind}, and holds a {kind_of(values)}.")
    return np.asarray(values, "datetime64[D]") if kind == "date" else numbers_of(name, values)


def kind_of(values: Any) -> Kind:
    if values.dtype.kind == "M":
        return "date"
    return "number" if values.dtype.kind in "biuf" else "text"


def needed_for(names: Iterable[str], rules: Sequence[DerivedColumn]) -> list[DerivedColumn]:
    """Choose the `rules` that the columns `names` rest on, in order."""
    wanted = set(names)
    needed = []
    for rule in reversed(rules):
        if rule.name in wanted:
            wanted.update(column.name for column in rule.columns)
            needed.append(rule)
    return needed[::-1]


def raw_columns(rules: Sequence[DerivedColumn]) -> list[Column]:
    """List the inputs that a file must hold."""
    made = {name for rule in rules for name in (rule.name, *rule.given)}
    columns = (column for rule in rules for column in rule.columns if column.name not in made)
    return list(dict.fromkeys(columns))


def origins_with(
    rules: Sequence[DerivedColumn], history: Mapping[str, Origin]
) -> dict[str, Origin]:
    """Add to the origins of `history` those of the columns that are derived from it."""
    origins = dict(history)
    for rule in rules:
        inherited: Collection[Origin] = {
            origins[column.name] for column in rule.columns if column.name in origins
        }
        if inherited:
            # `Origin` lists its kinds by how far back they reach.
            origins[rule.name] = max(inherited, key=list(Origin).index)
    return origins


def _joined(*levels: str) -> str:
    return "\x1f".join(levels)


def _days(dates: np.ndarray) -> np.ndarray:
    return np.where(np.isnat(dates), np.nan, dates.astype(np.int64))

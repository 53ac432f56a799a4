"""Expressions of a row's columns: settling the kind of each part, and working out the values."""

import datetime
import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import pandas as pd

from ...errors import InputError, nearest
from ..values.headers import Column, Kind
from ..values.levels import level_of
from ..values.wanted import shorten
from .operations import ALIKE, DATE, FUNCTIONS, NUMBER, OPERATIONS, ORDERED, TEXT, TRUTH, Operation
from .syntax import COLUMN, CONSTANT, Node, parse

_DAY = re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]{2}")
_EPOCH = datetime.date(1970, 1, 1)
_NOUNS = {NUMBER: "a number", TRUTH: "a condition", TEXT: "text", DATE: "a date"}


@dataclass(frozen=True)
class Formula:
    """A part of an expression whose kind is settled. A column's `value` is a `Column`."""

    operation: str
    kind: str
    operands: tuple["Formula", ...] = ()
    value: Any = None

    def columns(self) -> Iterator[Column]:
        if self.operation == COLUMN:
            yield self.value
        for operand in self.operands:
            yield from operand.columns()

    def evaluate(self, columns: Mapping[Column, Any]) -> Any:
        """Work out each row's value. A constant has one value, which stands for all rows."""
        if self.operation == COLUMN:
            return columns[self.value]
        if self.operation == CONSTANT and self.kind == TEXT:
            return pd.Categorical(np.array([self.value], object))
        if self.operation == CONSTANT:
            return np.array([self.value], float)
        operation = OPERATIONS[self.operation]
        values = [operand.evaluate(columns) for operand in self.operands]
        texts: list[str] = []
        if operation.takes[-1] in (ALIKE, ORDERED):
            values, texts = _texts_as_ranks(values)
        with np.errstate(all="ignore"):
            result = operation.compute(*values)
        if isinstance(result, pd.Categorical):
            return result
        missing = ~np.isfinite(result)
        for value in () if operation.sees_missing else values:
            missing = missing | pd.isna(value)
        if self.kind == TEXT:
            codes = np.where(missing, -1, result).astype(np.intp)
            return pd.Categorical.from_codes(codes, pd.Index(texts, dtype=object))
        # Adding 0 turns -0 into 0, which would be a level of its own.
        return np.where(missing, np.nan, result) + 0.0


def compile_expression(text: str, kind_of: Callable[[str], str]) -> Formula:
    """Parse and check `text`. `kind_of` is asked of a column whose use does not tell its kind."""
    tree = parse(text)
    checker = _Checker(kind_of)
    formula = checker.settled(tree, checker.shared_kind([tree], ALIKE), "the expression")
    if not any(True for _ in tree.column_names()):
        raise InputError("the expression reads no column, so it is the same for every member.")
    return formula


@dataclass(frozen=True)
class _Checker:
    kind_of: Callable[[str], str]

    def settled(self, node: Node, kind: str, user: str) -> Formula:
        """Make `node` a formula of this `kind`, which the operation `user` needs."""
        if node.operation == COLUMN:
            if kind == TRUTH:
                return Formula("text as truth", NUMBER, (self.settled(node, TEXT, user),))
            return Formula(COLUMN, kind, value=Column(node.value, cast(Kind, kind)))
        if node.operation == CONSTANT:
            return _constant(node.value, kind, user)
        name = node.operation
        if name == "-" and any(_stated_kind(each) == DATE for each in node.operands):
            return self.settled(Node("days_between", node.operands[::-1]), kind, user)
        operation = _operation(node)
        takes = [*operation.takes, *operation.takes[-1:] * len(node.operands)]
        gives = operation.gives
        if takes[-1] in (ALIKE, ORDERED):
            first = operation.takes.index(takes[-1])
            is_passed_on = gives == takes[-1]
            shared = kind if is_passed_on else self.shared_kind(node.operands[first:], takes[-1])
            takes[first:] = [shared] * len(takes)
            gives = shared if is_passed_on else gives
        if {gives, kind} != {NUMBER, TRUTH} and gives != kind:
            raise InputError(
                f"{user} needs {_NOUNS[kind]}, and {_title(name)} gives {_NOUNS[gives]}."
            )
        operands = []
        for operand, wanted in zip(node.operands, takes, strict=False):
            operands.append(self._operand(operand, wanted, name))
        return Formula(name, NUMBER if gives == TRUTH else gives, tuple(operands))

    def _operand(self, node: Node, wanted: str, user: str) -> Formula:
        stated = _stated_kind(node)
        if user in ("text", "concat") and stated in (NUMBER, TRUTH):
            return Formula("number as text", TEXT, (self.settled(node, NUMBER, user),))
        if user == "number" and stated == TEXT:
            return Formula("text as number", NUMBER, (self.settled(node, TEXT, user),))
        if (
            user in ("==", "!=", "in")
            and isinstance(node.value, str)
            and node.operation == CONSTANT
        ):
            # Spelt as the column's levels are: 'TRUE' is 'true', and '1.0' is '1'.
            node = Node(CONSTANT, value=level_of(node.value) or "")
        return self.settled(node, wanted, _title(user))

    def shared_kind(self, nodes: Sequence[Node], family: str) -> str:
        """Find the kind of operands that must be alike."""
        if stated := _kind_among(nodes):
            return stated
        kinds = {self.kind_of(name) for node in nodes for name in _open_columns(node)}
        if DATE in kinds:
            return DATE
        # Dates that were taken for text would be put in a wrong order, with no error.
        return TEXT if TEXT in kinds and family == ALIKE else NUMBER


def _operation(node: Node) -> Operation:
    name = node.operation
    if name not in OPERATIONS:
        hint = nearest(name, FUNCTIONS) or f" The functions are {', '.join(sorted(FUNCTIONS))}."
        raise InputError(f"there is no function '{shorten(name)}'.{hint}")
    operation = OPERATIONS[name]
    most = len(operation.takes)
    least = most - 1 if operation.optional else most
    count = len(node.operands)
    if count < least or (count > most and not operation.repeats):
        wanted = f"{least} or {most}" if operation.optional else str(most)
        more = " or more" if operation.repeats else ""
        raise InputError(f"{_title(name)} takes {wanted}{more} values, and has {count}.")
    return operation


def _passed_on(node: Node) -> Sequence[Node]:
    """List the operands of which `node` gives one, as `if` and `max` do."""
    operation = _operation(node)
    if operation.gives not in (ALIKE, ORDERED):
        return ()
    return node.operands[operation.takes.index(operation.gives) :]


def _stated_kind(node: Node) -> str | None:
    """Tell the kind that `node` has, whatever its columns hold."""
    if node.operation == COLUMN:
        return None
    if node.operation == CONSTANT:
        if isinstance(node.value, str):
            return DATE if _DAY.fullmatch(node.value) else TEXT
        return {bool: TRUTH, float: NUMBER}.get(type(node.value))
    if operands := _passed_on(node):
        return _kind_among(operands)
    return _operation(node).gives


def _kind_among(nodes: Sequence[Node]) -> str | None:
    # A text can hold a date, and a number a truth, but not the other way round.
    stated = {_stated_kind(node) for node in nodes}
    return next((kind for kind in (TEXT, DATE, NUMBER, TRUTH) if kind in stated), None)


def _open_columns(node: Node) -> Iterator[str]:
    if node.operation == COLUMN:
        yield node.value
    elif node.operation != CONSTANT:
        for operand in _passed_on(node):
            yield from _open_columns(operand)


def _constant(value: Any, kind: str, user: str) -> Formula:
    if value is None:
        return Formula(CONSTANT, TEXT if kind == TEXT else NUMBER)
    if isinstance(value, str) and kind == TEXT:
        return Formula(CONSTANT, TEXT, value=value)
    if isinstance(value, str) and kind == DATE:
        try:
            return Formula(CONSTANT, DATE, value=(datetime.date.fromisoformat(value) - _EPOCH).days)
        except ValueError:
            raise InputError(f"'{shorten(value)}' is no day. Write one as '2025-01-31'.") from None
    if isinstance(value, str) or kind not in (NUMBER, TRUTH):
        shown = f"'{shorten(value)}'" if isinstance(value, str) else f"{value:g}"
        raise InputError(f"{user} needs {_NOUNS[kind]}, not {shown}.")
    if math.isinf(value):
        raise InputError("a number in the expression is too large.")
    return Formula(CONSTANT, NUMBER, value=value)


def _title(operation: str) -> str:
    return "'-'" if operation == "negative" else f"'{operation}'"


def _texts_as_ranks(values: Sequence[Any]) -> tuple[list[Any], list[str]]:
    """Number the texts in their order, so that they are compared and chosen as numbers are."""
    columns = [each for each in values if isinstance(each, pd.Categorical)]
    texts = sorted({text for column in columns for text in column.categories})
    ranks = {text: float(rank) for rank, text in enumerate(texts)}
    numbered = []
    for value in values:
        if isinstance(value, pd.Categorical):
            # A missing value has the code -1, and so takes the last.
            value = np.array([*map(ranks.get, value.categories), np.nan])[value.codes]
        numbered.append(value)
    return numbered, texts

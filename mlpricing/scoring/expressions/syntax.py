"""Reading an expression's text into a tree. Nothing here is run as Python or as SQL."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from ...errors import InputError
from ..values.wanted import shorten

# Far above what a person writes, and low enough that no text can exhaust the stack or the memory.
MOST_CHARACTERS = 5_000
MOST_DEPTH = 100
MOST_PARTS = 2_000

_TOKEN = re.compile(
    r"""(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)
    | (?P<name>[^\W\d]\w*)
    | (?P<column>`[^`]+`)
    | (?P<text>'[^']*'|"[^"]*")
    | (?P<sign>\*\*|//|==|!=|<=|>=|[-+*/%<>(),&|\[\]])
    | (?P<other>\S)""",
    re.VERBOSE,
)
_WORDS = ("and", "or", "not", "in", "if", "else")
_CONSTANTS = {"true": True, "false": False, "null": None}
_SPELLINGS = {"&": "and", "|": "or"}
_HINTS = {
    "=": "Compare with ==.",
    "^": "Write a power with **.",
    "'": "The text has no closing quote.",
    '"': "The text has no closing quote.",
}
_NAME_HINT = "Put a column whose name has spaces or signs between backticks: `Home region`."

# How tightly each operator binds, in Python's order.
_CHOICE, _OR, _AND, _NOT, _COMPARISON, _SUM, _PRODUCT, _SIGN, _POWER = range(1, 10)
_COMPARISONS = ("==", "!=", "<", "<=", ">", ">=")
_BINDING = {
    "if": _CHOICE,
    "or": _OR,
    "and": _AND,
    **dict.fromkeys((*_COMPARISONS, "in", "not"), _COMPARISON),
    **dict.fromkeys(("+", "-"), _SUM),
    **dict.fromkeys(("*", "/", "//", "%"), _PRODUCT),
    "**": _POWER,
}

# The operations of a tree's leaves. No function can have these names.
CONSTANT = "a constant"
COLUMN = "a column"


@dataclass(frozen=True)
class Node:
    """An operation on `operands`; or a constant or a column, which has a `value`."""

    operation: str
    operands: tuple["Node", ...] = ()
    value: Any = None
    depth: int = field(default=1, compare=False)
    parts: int = field(default=1, compare=False)

    def column_names(self) -> Iterator[str]:
        if self.operation == COLUMN:
            yield self.value
        for operand in self.operands:
            yield from operand.column_names()


class _Token(NamedTuple):
    kind: str
    text: str
    place: int


def parse(text: str) -> Node:
    """Read the expression, or raise `InputError` with the place of its first fault."""
    if len(text) > MOST_CHARACTERS:
        raise _too_large(f"has more than {MOST_CHARACTERS:,} characters")
    parser = _Parser([*_tokens(text), _Token("end", "", len(text))])
    tree = parser.expression(0)
    if parser.next.kind != "end":
        raise parser.unexpected("an operator")
    return tree


def _tokens(text: str) -> Iterator[_Token]:
    for match in _TOKEN.finditer(text):
        token = _Token(str(match.lastgroup), match[0], match.start())
        if token.kind == "other":
            raise InputError(
                f"'{shorten(token.text)}' at character {token.place + 1} has no meaning. "
                f"{_HINTS.get(token.text, _NAME_HINT)}"
            )
        if token.kind == "sign" or (token.kind == "name" and token.text.lower() in _WORDS):
            word = token.text.lower()
            token = _Token("sign", _SPELLINGS.get(word, word), token.place)
        yield token


class _Parser:
    """Pratt's (1973) parser: an operand takes the operators that bind tighter than its own."""

    def __init__(self, tokens: list[_Token]) -> None:
        self._tokens = tokens[::-1]
        self._depth = 0

    @property
    def next(self) -> _Token:
        return self._tokens[-1]

    def unexpected(self, wanted: str) -> InputError:
        if self.next.kind == "end":
            return InputError(f"the expression ends where {wanted} should follow.")
        hint = f" {_NAME_HINT}" if self.next.kind == "name" else ""
        return InputError(
            f"expected {wanted} at character {self.next.place + 1}, "
            f"not '{shorten(self.next.text)}'.{hint}"
        )

    def expression(self, outer: int) -> Node:
        self._depth += 1
        if self._depth > MOST_DEPTH:
            raise _too_deep()
        tree = self._operand()
        while self.next.kind == "sign" and _BINDING.get(self.next.text, 0) > outer:
            tree = self._operation(tree, self._tokens.pop().text)
        self._depth -= 1
        return tree

    def _operand(self) -> Node:
        if self._takes("-"):
            return _joined("negative", self.expression(_SIGN))
        if self._takes("+"):
            return self.expression(_SIGN)
        if self._takes("not"):
            return _joined("not", self.expression(_NOT))
        if self._takes("if"):
            self._require("(")
            return _joined("if", *self._listed(")"))
        if self._takes("("):
            tree = self.expression(0)
            self._require(")")
            return tree
        if self.next.kind in ("sign", "end"):
            raise self.unexpected("a value")
        kind, text, _ = self._tokens.pop()
        if kind == "number":
            return Node(CONSTANT, value=float(text))
        if kind != "name":
            return Node(CONSTANT if kind == "text" else COLUMN, value=text[1:-1])
        if self._takes("("):
            return _joined(text.lower(), *self._listed(")"))
        if text.lower() in _CONSTANTS:
            return Node(CONSTANT, value=_CONSTANTS[text.lower()])
        return Node(COLUMN, value=text)

    def _operation(self, left: Node, sign: str) -> Node:
        if sign == "if":
            condition = self.expression(_CHOICE)
            self._require("else")
            return _joined("if", condition, left, self.expression(0))
        if sign == "not":
            self._require("in")
            return _joined("not", self._operation(left, "in"))
        if sign == "in":
            if self._takes("["):
                return _joined("in", left, *self._listed("]"))
            self._require("(")
            return _joined("in", left, *self._listed(")"))
        # A power binds to the right, and its exponent may have a sign.
        right = self.expression(_SIGN if sign == "**" else _BINDING[sign])
        tree = _joined(sign, left, right)
        # As in 18 <= age < 65.
        while sign in _COMPARISONS and self.next.kind == "sign" and self.next.text in _COMPARISONS:
            left = right
            sign = self._tokens.pop().text
            right = self.expression(_COMPARISON)
            tree = _joined("and", tree, _joined(sign, left, right))
        return tree

    def _listed(self, closing: str) -> list[Node]:
        items = []
        while not self._takes(closing):
            items.append(self.expression(0))
            if not self._takes(","):
                self._require(closing)
                break
        return items

    def _takes(self, sign: str) -> bool:
        if (self.next.kind, self.next.text) != ("sign", sign):
            return False
        self._tokens.pop()
        return True

    def _require(self, sign: str) -> None:
        if not self._takes(sign):
            raise self.unexpected(f"'{sign}'")


def _joined(operation: str, *operands: Node) -> Node:
    depth = 1 + max((operand.depth for operand in operands), default=0)
    parts = 1 + sum(operand.parts for operand in operands)
    if depth > MOST_DEPTH:
        raise _too_deep()
    if parts > MOST_PARTS:
        raise _too_large(f"has more than {MOST_PARTS:,} parts")
    return Node(operation, operands, depth=depth, parts=parts)


def _too_deep() -> InputError:
    return _too_large(f"is more than {MOST_DEPTH} operations deep")


def _too_large(how: str) -> InputError:
    return InputError(f"the expression {how}, which is the limit. Split it, or use a lookup.")

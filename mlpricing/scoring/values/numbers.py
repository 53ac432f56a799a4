"""Numbers as people write them, and the decimal mark of a column of them.

The patterns suit both Python and DuckDB, which applies them to files in `data/reading/numbers`.
"""

import enum
import math
import re
from collections.abc import Mapping, Sequence

from .levels import NO_VALUE, tidy
from .wanted import ColumnRequest, RawColumn

NOT_A_NUMBER = "is not a number. Correct it, or leave the cell empty."

_SIGNS = "[$¢-¥֏؋৲৳૱௹฿៛\u20a0-\u20c0﷼﹩＄￠￡￥￦]"
CURRENCY = (
    rf"(?:[A-Z]{{0,3}}{_SIGNS}|EUR|USD|GBP|CHF|JPY|CNY|CAD|AUD|NZD|COP|MXN|BRL|ARS|CLP|PEN|INR|ZAR"
    r"|SEK|NOK|DKK|PLN|CZK|HUF|RON|TRY|AED|SAR|SGD|HKD|kr\.?|zł|Kč|Ft|Fr\.|Rs\.?)"
)
# Patterns and their replacements, in order. They take off the currency, and put the sign in front.
UNDRESSING = (
    ("[\u2212\u2013\u2014]", "-"),
    (r"^'([-+])", r"\1"),
    (rf"^([-+(]?) *{CURRENCY} *(.)", r"\1\2"),
    (rf"(.) *{CURRENCY} *([-)]?)$", r"\1\2"),
    (r"^\( *(.*\d) *\)$", r"-\1"),
    (r"^(.*\d) *-$", r"-\1"),
    (r"^([-+]) +", r"\1"),
)


def _pattern(decimal: str, thousands: str) -> str:
    grouped = rf"[1-9]\d{{0,2}}(?:(?:[{thousands}]\d{{3}})+|(?:[ '’]\d{{3}})+)"
    indian = rf"[1-9]\d?(?:[{thousands}]\d\d)+[{thousands}]\d{{3}}"
    digits = rf"(?:\d+|{grouped}|{indian})(?:[{decimal}]\d*)?|[{decimal}]\d+"
    return rf"[-+]?(?:{digits})(?:[eE][-+]?\d{{1,2}})?"


# By decimal mark, an undressed number.
PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
EITHER_WAY = r"\s*[-+]?[1-9]\d{0,2}[.,]\d{3}\s*"
_PLAIN = re.compile(r"\s*[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?\s*", re.ASCII)


class Style(enum.IntFlag):
    """What a written number shows. A column's styles are the union of its values'."""

    POINT = 1  # 0.5 or 1,234.5
    COMMA = 2  # 0,5 or 1.234,5
    EITHER_POINT = 4  # 1.234
    EITHER_COMMA = 8  # 1,234
    DRESSED = 16  # needs more than a cast
    INVALID = 32


_PROOFS = {".": Style.POINT, ",": Style.COMMA}


def style_of(text: str) -> Style:
    """What the value `text` shows."""
    if _PLAIN.fullmatch(text) and math.isfinite(float(text)):
        either = re.fullmatch(EITHER_WAY, text)
        return Style(0) if "." not in text else Style.EITHER_POINT if either else Style.POINT
    bare = _undressed(text)
    if bare.lower() in NO_VALUE:
        return Style(0)
    point, comma = (re.fullmatch(PATTERNS[mark], bare, re.ASCII) for mark in ".,")
    if point and comma:
        unclear = Style.EITHER_POINT * ("." in bare) | Style.EITHER_COMMA * ("," in bare)
        return Style.DRESSED | unclear
    return Style.DRESSED | _PROOFS["." if point else ","] if point or comma else Style.INVALID


def number_of(text: str, decimal: str) -> float:
    """The value of `text`, whose style is not invalid; NaN where it stands for none."""
    if decimal == "." and _PLAIN.fullmatch(text):
        return float(text)
    bare = _undressed(text)
    if bare.lower() in NO_VALUE:
        return math.nan
    thousands = "," if decimal == "." else "."
    return float(re.sub(f"[ '’{thousands}]", "", bare).replace(",", "."))


def currency_of(text: str) -> str | None:
    found = re.search(CURRENCY, text)
    return found[0] if found else None


def decimals_shown(styles: int) -> set[str]:
    """The decimal marks that a column's values prove."""
    return {mark for mark, style in _PROOFS.items() if styles & style}


def decimal_mark(
    column: RawColumn[Style],
    styles: Style,
    context: Sequence[set[str]],
    wanted: ColumnRequest,
    points_are_usual: bool,
) -> str:
    """The decimal mark of a column with these `styles`, all of whose values must be numbers.

    `context` holds the conventions that its table proves, then those of other tables like it.
    """

    def setting(mark: str) -> str:
        return wanted.setting("decimal", f'"{mark}"')

    if Style.INVALID in styles:
        raise column.refusal(Style.INVALID, NOT_A_NUMBER)
    shown = decimals_shown(styles)
    if given := wanted.options.decimal:
        for other in shown - {given}:
            raise column.refusal(_PROOFS[other], f"is not a number with {setting(given)}.")
        return given
    if len(shown) > 1:
        row, value = column.locate(Style.POINT)
        problem = (
            f"has a decimal comma, but '{value}' in row {row} has a decimal point. "
            "Write the whole column one way."
        )
        raise column.refusal(Style.COMMA, problem)
    unclear = styles & (Style.EITHER_POINT | Style.EITHER_COMMA)
    if shown or not unclear:
        return next(iter(shown), ".")
    by_default = unclear == Style.EITHER_POINT and points_are_usual
    in_table, in_others = (marks & set(_PROOFS) for marks in context)
    marks = in_table or ({"."} if by_default else in_others)
    if len(marks) == 1:
        return next(iter(marks))
    problem = (
        f"may have a decimal mark or a thousands mark. Set {setting('.')} if the "
        f"file has decimal points, or {setting(',')} if it has decimal commas."
    )
    raise column.refusal(unclear, problem)


def require_one_currency(column: RawColumn[str], rows: Mapping[str, int]) -> None:
    """`rows` counts the values in each currency. `column` locates any currency but a given one."""
    if len(rows) > 1:
        usual = min(rows, key=lambda sign: (-rows[sign], sign))
        problem = f"is in another currency than the amounts in {usual}. Convert them to one."
        raise column.refusal(usual, problem)


def _undressed(text: str) -> str:
    text = tidy(text)
    for pattern, replacement in UNDRESSING:
        text = re.sub(pattern, replacement, text, count=1, flags=re.ASCII)
    return text.strip(" ")

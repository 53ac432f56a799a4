"""Numbers written as text, in SQL. Plain ones cost a cast; only the others meet a pattern."""

import enum

from mlpricing.data.database import literal
from mlpricing.data.reading.text import MISSING, tidy_sql

_CURRENCY = (
    r"(?:[A-Z]{0,3}\p{Sc}|EUR|USD|GBP|CHF|JPY|CNY|CAD|AUD|NZD|COP|MXN|BRL|ARS|CLP|PEN|INR|ZAR"
    r"|SEK|NOK|DKK|PLN|CZK|HUF|RON|TRY|AED|SAR|SGD|HKD|kr\.?|zł|Kč|Ft|Fr\.|Rs\.?)"
)


def _pattern(decimal: str, thousands: str) -> str:
    grouped = rf"[1-9]\d{{0,2}}(?:(?:[{thousands}]\d{{3}})+|(?:[ '’]\d{{3}})+)"
    indian = rf"[1-9]\d?(?:[{thousands}]\d\d)+[{thousands}]\d{{3}}"
    digits = rf"(?:\d+|{grouped}|{indian})(?:[{decimal}]\d*)?|[{decimal}]\d+"
    return literal(rf"[-+]?(?:{digits})(?:[eE][-+]?\d{{1,2}})?")


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_EITHER_WAY = literal(r"\s*[-+]?[1-9]\d{0,2}[.,]\d{3}\s*")
_COMMON_DRESS = literal(r"-?[$€£]?\d[\d.,]*|-?\d[\d.,]* ?€")
_SIMPLE_COMMA = literal(r"-?\d+,\d+")


class Style(enum.IntFlag):
    """What a written number shows. A column's styles are the union of its values'."""

    POINT = 1  # 0.5 or 1,234.5
    COMMA = 2  # 0,5 or 1.234,5
    EITHER_POINT = 4  # 1.234
    EITHER_COMMA = 8  # 1,234
    DRESSED = 16  # needs more than a cast
    INVALID = 32


def style_sql(text: str) -> str:
    """The `Style` of the value `text`."""
    either = f"regexp_full_match({text}, {_EITHER_WAY})"
    dressed = f"""CASE
        WHEN lower(bare) IN {MISSING} THEN 0
        WHEN regexp_full_match(bare, {_PATTERNS["."]}) THEN CASE
            WHEN NOT regexp_full_match(bare, {_PATTERNS[","]}) THEN {Style.POINT:d}
            WHEN contains(bare, '.') THEN {Style.EITHER_POINT:d}
            WHEN contains(bare, ',') THEN {Style.EITHER_COMMA:d}
            ELSE 0 END + {Style.DRESSED:d}
        WHEN regexp_full_match(bare, {_PATTERNS[","]}) THEN {Style.COMMA | Style.DRESSED:d}
        ELSE {Style.INVALID:d} END"""
    return f"""CASE
        WHEN {text} IS NULL THEN 0
        WHEN isfinite(TRY_CAST({text} AS DOUBLE)) AND NOT contains({text}, '_') THEN CASE
            WHEN NOT contains({text}, '.') THEN 0
            WHEN strlen({text}) - instr({text}, '.') < 3 OR prefix({text}, '0')
                THEN {Style.POINT:d}
            WHEN {either} THEN {Style.EITHER_POINT:d}
            ELSE {Style.POINT:d} END
        WHEN {text} = 'NA' THEN 0
        WHEN regexp_full_match({text}, {_SIMPLE_COMMA}) THEN {Style.DRESSED:d} +
            CASE WHEN {either} THEN {Style.EITHER_COMMA:d} ELSE {Style.COMMA:d} END
        ELSE {_with_bare(text, dressed)} END"""


def currency_sql(text: str) -> str:
    """The currency that the value `text` names, or NULL."""
    return (
        f"CASE WHEN TRY_CAST(replace({text}, ',', '') AS DOUBLE) IS NULL "
        f"THEN nullif(regexp_extract({text}, {literal(_CURRENCY)}), '') END"
    )


def plain_number_sql(text: str) -> str:
    """The value of `text` in a column that has decimal points and nothing dressed."""
    # Without the CASE, DuckDB 2.0 moves the cast into its CSV reader, which then fails on NA.
    return f"CASE WHEN {text} <> '' THEN nullif(TRY_CAST({text} AS DOUBLE), 'nan'::DOUBLE) END"


def strict_number_sql(text: str) -> str:
    """The value of `text` if it is a plain number, NA or empty. Anything else fails the query."""
    return (
        f"CASE WHEN contains({text}, '_') THEN error('no number') "
        f"WHEN {text} <> 'NA' THEN CAST({text} AS DOUBLE) END"
    )


def number_sql(text: str, decimal: str) -> str:
    """The value of `text` with the given decimal mark; NULL if it is missing or no number."""
    thousands = "," if decimal == "." else "."
    marks = literal(f"[ '’{thousands}]")
    digits = f"regexp_replace(bare, {marks}, '', 'g')"
    dressed = _with_bare(text, f"TRY_CAST(replace({digits}, ',', '.') AS DOUBLE)")
    simple = f"TRY_CAST(replace({text}, ',', '.') AS DOUBLE)"
    return (
        f"nullif(CASE WHEN NOT contains({text}, '{thousands}') AND {simple} IS NOT NULL "
        f"THEN {simple} WHEN {text} IS NOT NULL THEN {dressed} END, 'nan'::DOUBLE)"
    )


def _with_bare(text: str, expression: str) -> str:
    """Evaluate `expression` with `bare`: the value without currency, and its sign in front."""
    bare = tidy_sql(text)
    for pattern, replacement in (
        ("[\u2212\u2013\u2014]", "-"),
        (rf"^([-+(]?) *{_CURRENCY} *(.)", r"\1\2"),
        (rf"(.) *{_CURRENCY} *([-)]?)$", r"\1\2"),
        (r"^\( *(.*\d) *\)$", r"-\1"),
        (r"^(.*\d) *-$", r"-\1"),
        (r"^([-+]) +", r"\1"),
    ):
        bare = f"regexp_replace({bare}, {literal(pattern)}, {literal(replacement)})"
    # The commonest dress comes off five times faster.
    common = f"regexp_full_match({text}, {_COMMON_DRESS})"
    undressed = f"rtrim(replace(replace(replace({text}, '$', ''), '€', ''), '£', ''))"
    bare = f"CASE WHEN {common} THEN {undressed} ELSE trim({bare}) END"
    # A lambda names the value, which DuckDB would otherwise compute at each mention.
    return f"list_transform([{bare}], lambda bare: {expression})[1]"

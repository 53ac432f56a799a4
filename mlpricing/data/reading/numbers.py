"""The rules of `scoring.numbers` in SQL. A plain number costs a cast; others meet a pattern."""

from mlpricing.data.database import literal
from mlpricing.data.reading.text import tidy_sql
from mlpricing.scoring.values.levels import NO_VALUE
from mlpricing.scoring.values.numbers import CURRENCY, EITHER_WAY, PATTERNS, UNDRESSING, Style

_PATTERNS = {mark: literal(pattern) for mark, pattern in PATTERNS.items()}
_COMMON_DRESS = literal(r"-?[$€£]?\d[\d.,]*|-?\d[\d.,]* ?€")
_SIMPLE_COMMA = literal(r"-?\d+,\d+")


def style_sql(text: str) -> str:
    """The `Style` of the value `text`."""
    either = f"regexp_full_match({text}, {literal(EITHER_WAY)})"
    dressed = f"""CASE
        WHEN lower(bare) IN {NO_VALUE} THEN 0
        WHEN regexp_full_match(bare, {_PATTERNS["."]}) THEN CASE
            WHEN NOT regexp_full_match(bare, {_PATTERNS[","]}) THEN {Style.POINT:d}
            WHEN contains(bare, '.') THEN {Style.EITHER_POINT:d}
            WHEN contains(bare, ',') THEN {Style.EITHER_COMMA:d}
            ELSE 0 END + {Style.DRESSED:d}
        WHEN regexp_full_match(bare, {_PATTERNS[","]}) THEN {Style.COMMA | Style.DRESSED:d}
        ELSE {Style.INVALID:d} END"""
    return f"""CASE
        WHEN {text} IS NULL THEN 0
        WHEN isfinite(TRY_CAST({text} AS DOUBLE)) AND NOT {_is_lax(text)} THEN CASE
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
        f"THEN nullif(regexp_extract({text}, {literal(CURRENCY)}), '') END"
    )


def plain_number_sql(text: str) -> str:
    """The value of `text` in a column that has decimal points and nothing dressed."""
    # Without the CASE, DuckDB 2.0 moves the cast into its CSV reader, which then fails on NA.
    return f"CASE WHEN {text} <> '' THEN nullif(TRY_CAST({text} AS DOUBLE), 'nan'::DOUBLE) END"


def strict_number_sql(text: str) -> str:
    """The value of `text` if it is a plain number, NA or empty. Anything else fails the query."""
    return (
        f"CASE WHEN {_is_lax(text)} THEN error('no number') "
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


def _is_lax(text: str) -> str:
    """DuckDB would cast 1_000 and +-1."""
    return f"(contains({text}, '_') OR prefix({text}, '+-'))"


def _with_bare(text: str, expression: str) -> str:
    """Evaluate `expression` with `bare`: the value without currency, and its sign in front."""
    bare = tidy_sql(text)
    for pattern, replacement in UNDRESSING:
        bare = f"regexp_replace({bare}, {literal(pattern)}, {literal(replacement)})"
    # The commonest dress comes off five times faster.
    common = f"regexp_full_match({text}, {_COMMON_DRESS})"
    undressed = f"rtrim(replace(replace(replace({text}, '$', ''), '€', ''), '£', ''))"
    bare = f"CASE WHEN {common} THEN {undressed} ELSE trim({bare}) END"
    # A lambda names the value, which DuckDB would otherwise compute at each mention.
    return f"list_transform([{bare}], lambda bare: {expression})[1]"

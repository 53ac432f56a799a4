"""The rules of `scoring.levels` in SQL, and stored values as the text that they stand for."""

import re
from collections.abc import Iterable

import pyarrow as pa

from mlpricing.data.database import literal
from mlpricing.scoring.values import levels
from mlpricing.scoring.values.arrays import EXACT_FRACTIONS, SURE_DIGITS
from mlpricing.scoring.values.dates import CLOCK

ROUNDED_ID = literal(r"\d[.,]\d{1,5}E\+[1-9]\d")
_WHOLE_FLOAT = literal(r"-?(?:0|[1-9][0-9]*)\.0")
# Adding and taking away this much rounds a number to a whole one, halves to the even.
_ROUNDER = literal(1.5 * 2**52)
# A decimal with more digits is not always cast to the nearest double.
_EXACT_DIGITS = 15


def tidy_sql(text: str) -> str:
    """`levels.tidy` of `text`."""
    wide = literal(levels.FULL_WIDTH)
    narrow = literal(levels.HALF_WIDTH)
    text = (
        f"CASE WHEN regexp_matches({text}, '[\uff01-\uff5e]') "
        f"THEN translate({text}, {wide}, {narrow}) ELSE {text} END"
    )
    visible = f"regexp_replace({text}, {literal(levels.INVISIBLE)}, '', 'g')"
    return f"nfc_normalize(trim(regexp_replace({visible}, {literal(levels.SPACES)}, ' ', 'g')))"


def is_untidy_sql(text: str) -> str:
    """Whether `level_sql` might change `text`."""
    return f"regexp_matches({text}, {literal(levels.UNTIDY)})"


def level_sql(text: str) -> str:
    """`levels.level_of` of `text`."""
    bare = tidy_sql(text)
    for pattern, replacement in levels.UNWRAPPING:
        bare = f"regexp_replace({bare}, {literal(pattern)}, {literal(replacement)})"
    level = f"CASE WHEN bare IN {levels.TRUTHS} THEN lower(bare) ELSE nullif(bare, '') END"
    return (
        # The commonest untidy text by far is a whole number that was saved as a float.
        f"CASE WHEN suffix({text}, '.0') AND regexp_full_match({text}, {_WHOLE_FLOAT}) "
        f"THEN replace({text}, '.0', '') WHEN {is_untidy_sql(text)} "
        f"THEN list_transform([{bare}], lambda bare: {level})[1] ELSE {text} END"
    )


def day_part_sql(text: str) -> str:
    """`dates.day_part` of `text`."""
    day = rf"regexp_replace({text}, {literal(CLOCK)}, '\1')"
    return f"CASE WHEN strlen({text}) > 10 THEN {day} ELSE {text} END"


def widened_sql(value: str, stored: pa.DataType) -> str:
    """A stored number as the double that its decimal digits name, as by `arrays.widened`."""
    if pa.types.is_decimal(stored) and stored.precision > _EXACT_DIGITS:
        return f"CAST(CAST({value} AS VARCHAR) AS DOUBLE)"
    wide = f"CAST({value} AS DOUBLE)"
    if pa.types.is_float32(stored):
        decimal = _as_decimal_sql(wide, range(SURE_DIGITS, 10))
        return f"CASE WHEN {value} = trunc({value}) THEN {wide} ELSE {decimal} END"
    if pa.types.is_float64(stored):
        decimal = _as_decimal_sql(value, [SURE_DIGITS])
        return f"CASE WHEN {was_narrow_sql(value)} THEN {decimal} ELSE {value} END"
    return wide


def was_narrow_sql(value: str) -> str:
    """Whether a double is a 32-bit number in disguise, which `widened_sql` may change."""
    fractions = f"{value} * {EXACT_FRACTIONS}"
    return f"TRY_CAST({value} AS FLOAT) = {value} AND {fractions} <> trunc({fractions})"


def _as_decimal_sql(wide: str, digits: Iterable[int]) -> str:
    """The decimal with the first of `digits` that is the same 32-bit number."""
    scales = [f"(scale * {10 ** (count - SURE_DIGITS)})" for count in digits]
    decimals = [f"({wide} * {scale} + {_ROUNDER} - {_ROUNDER}) / {scale}" for scale in scales]
    first = " ".join(f"WHEN CAST({each} AS FLOAT) = {wide} THEN {each}" for each in decimals)
    scale = f"pow(10, {SURE_DIGITS - 1} - floor(log10(abs({wide}))))"
    return f"list_transform([{scale}], lambda scale: CASE {first} ELSE {wide} END)[1]"


def is_text(stored: pa.DataType) -> bool:
    """Whether a column of this type holds what somebody wrote."""
    return bool(
        pa.types.is_string(stored)
        or pa.types.is_large_string(stored)
        or pa.types.is_string_view(stored)
    )


def written_sql(value: str, stored: pa.DataType) -> str:
    """A stored value as text, in agreement with `level_text`."""
    if is_text(stored):
        return value
    if "binary" in str(stored):
        return f"coalesce(try(decode({value})), hex({value}))"
    if pa.types.is_floating(stored) or pa.types.is_decimal(stored):
        fraction = widened_sql(value, stored)
        return (
            f"CASE WHEN isnan(CAST({value} AS DOUBLE)) THEN NULL "
            f"WHEN {value} = trunc({value}) AND abs(CAST({value} AS DOUBLE)) < 1e38 "
            f"THEN CAST(CAST({value} AS HUGEINT) AS VARCHAR) ELSE CAST({fraction} AS VARCHAR) END"
        )
    if pa.types.is_timestamp(stored):
        return f"replace(CAST({local_time_sql(value, stored)} AS VARCHAR), ' 00:00:00', '')"
    return f"CAST({value} AS VARCHAR)"


def local_time_sql(value: str, stored: pa.DataType) -> str:
    """A timestamp on the clock of its own time zone, and never on that of this machine."""
    zone = getattr(stored, "tz", None)
    if not zone:
        return value
    if offset := re.fullmatch(r"([-+])(\d\d):?(\d\d)", zone):
        minutes = int(offset[2]) * 60 + int(offset[3])
        return f"(timezone('UTC', {value}) {offset[1]} INTERVAL {minutes} MINUTE)"
    return f"timezone({literal(zone)}, {value})"

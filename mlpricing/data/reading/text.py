"""Levels and ids in SQL: one spelling for what looks the same, whatever the file's format."""

import re

import pyarrow as pa

from mlpricing.data.database import literal

# What stands for no value among numbers and dates. Among levels, `NA` is a level.
MISSING = ("", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "nat", "null", "none", "\\n", "-", ".")

_FULL_WIDTH = "".join(map(chr, range(0xFF01, 0xFF5F)))
_HALF_WIDTH = "".join(map(chr, range(0x21, 0x7F)))
_INVISIBLE = literal(r"[\x{00}\x{ad}\x{200b}\x{200e}\x{200f}\x{feff}]")
_SPACES = literal(r"[\s\p{Z}]+")
_WHOLE_FLOAT = literal(r"^(-?(?:0|[1-9]\d*))\.0$")
_UNTIDY = literal(r"[^ -~]|^ | $|  |^$|\.0$|^=|E\+|^(?:TRUE|True|FALSE|False)$")
# Exports write ="007" to keep Excel from dropping the zeros.
_GUARDED = literal(r'^="(.*)"$')
ROUNDED_ID = literal(r"\d[.,]\d{1,5}E\+[1-9]\d")


def tidy_sql(text: str) -> str:
    """`text` in composed Unicode, with ordinary single spaces and none at its ends."""
    narrow = (
        f"CASE WHEN regexp_matches({text}, '[\uff01-\uff5e]') "
        f"THEN translate({text}, {literal(_FULL_WIDTH)}, {literal(_HALF_WIDTH)}) ELSE {text} END"
    )
    visible = f"regexp_replace({narrow}, {_INVISIBLE}, '', 'g')"
    return f"nfc_normalize(trim(regexp_replace({visible}, {_SPACES}, ' ', 'g')))"


def is_untidy_sql(text: str) -> str:
    """Whether `level_sql` might change `text`."""
    return f"regexp_matches({text}, {_UNTIDY})"


def level_sql(text: str) -> str:
    """`text` as a level. `1.0` and `TRUE` are how exports write the levels `1` and `true`."""
    level = (
        "CASE WHEN tidy IN ('TRUE', 'True', 'FALSE', 'False') THEN lower(tidy) "
        rf"ELSE nullif(regexp_replace(regexp_replace(tidy, {_GUARDED}, '\1'), "
        rf"{_WHOLE_FLOAT}, '\1'), '') END"
    )
    return (
        f"CASE WHEN {is_untidy_sql(text)} "
        f"THEN list_transform([{tidy_sql(text)}], lambda tidy: {level})[1] ELSE {text} END"
    )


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
    if pa.types.is_binary(stored) or pa.types.is_large_binary(stored):
        return f"coalesce(try(decode({value})), hex({value}))"
    if pa.types.is_floating(stored) or pa.types.is_decimal(stored):
        fraction = value if pa.types.is_floating(stored) else f"CAST({value} AS DOUBLE)"
        return (
            f"CASE WHEN isnan({fraction}) THEN NULL "
            f"WHEN {value} = trunc({value}) AND abs({fraction}) < 1e38 "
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

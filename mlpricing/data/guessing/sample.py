"""An evenly spread sample of a table, with each column parsed as what it seems to hold."""

import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd
import pyarrow as pa
from duckdb import DuckDBPyConnection

from mlpricing.config.reading import ReadOptions
from mlpricing.data.database import connect
from mlpricing.data.reading.batches import read_batches
from mlpricing.data.reading.opening import Readable
from mlpricing.data.reading.table import Column, read_table
from mlpricing.errors import InputError

_MOST_ROWS = 200_000
_PROBE_ROWS = 500
# So large a share of numbers makes the rest typing errors, which reading will then point out.
_MOSTLY = 0.98

TIME_WORDS = frozenset(
    [
        "date",
        "dt",
        "day",
        "start",
        "end",
        "from",
        "to",
        "until",
        "begin",
        "inception",
        "expiry",
        "expiration",
        "effective",
        "termination",
        "birth",
        "born",
        "dob",
        "month",
        "year",
        "yr",
        "period",
        "quarter",
        "snapshot",
        "fecha",
        "datum",
    ]
)


@dataclass(frozen=True, eq=False)
class Profile:
    """One column of the sample. `numbers` and `periods` are None where it holds none."""

    name: str
    levels: "pd.Series[Any]"
    numbers: "pd.Series[Any] | None"
    periods: "pd.Series[Any] | None"

    @cached_property
    def words(self) -> tuple[str, ...]:
        return name_words(self.name)

    @cached_property
    def distinct(self) -> int:
        return int((self.levels if self.numbers is None else self.numbers).nunique())

    @cached_property
    def is_whole(self) -> bool:
        return self.numbers is not None and bool((self.numbers.dropna() % 1 == 0).all())

    @property
    def is_dated(self) -> bool:
        """Whether it holds days or months."""
        return self.periods is not None and bool(self.periods.str.contains(r"-\d").any())

    def has(self, words: Iterable[str]) -> bool:
        return not set(self.words).isdisjoint(words)


def name_words(name: str) -> tuple[str, ...]:
    """`ClaimNb`, `claim_nb` and `Claim nb.` are all ("claim", "nb"); `IDpol` is ("id", "pol")."""
    plain = "".join(c for c in unicodedata.normalize("NFKD", name) if not unicodedata.combining(c))
    spaced = re.sub(
        r"(?<=[a-z])(?=[A-Z])|(?<=^ID)(?=[a-z]{2})|(?<=[A-Z]{2})(?=[A-Z][a-z])", " ", plain
    )
    return tuple(re.findall(r"[^\W\d_]+|\d+", spaced.lower()))


def profile_columns(source: Readable, options: ReadOptions) -> list[Profile]:
    """Every column that has a name and plain values."""
    sample = _sample(source, options)
    with connect() as connection:
        return [
            _profile(connection, field.name.strip(), column.to_pandas(types_mapper=pd.ArrowDtype))
            for field, column in zip(sample.schema, sample.columns, strict=True)
            if not pa.types.is_nested(field.type) and not re.fullmatch(r"column \d+", field.name)
        ]


def _sample(source: Readable, options: ReadOptions) -> pa.Table:
    """Every k-th row, because the top of a sorted file shows one region or one year."""
    parts: list[pa.Table] = []
    step = 1
    for batch in read_batches(source, {}, options, batch_rows=1 << 16):
        parts.append(batch.original.take(pa.arange(0, len(batch.original), step)))
        if sum(map(len, parts)) > _MOST_ROWS:
            # An odd step, or a table of two rows a member would show only the first of each.
            parts = [part.take(pa.arange(0, len(part), 3)) for part in parts]
            step *= 3
    return pa.concat_tables(parts)


def _profile(connection: DuckDBPyConnection, name: str, values: "pd.Series[Any]") -> Profile:
    def parse(values: "pd.Series[Any]", column: Column, options: ReadOptions) -> "pd.Series[Any]":
        table = read_table(connection, values.to_frame("x"), {"x": column}, options)
        query = f"SELECT x FROM {table.name} ORDER BY source_row"
        parsed: pd.Series[Any] = connection.sql(query).to_arrow_table()["x"].to_pandas()
        return parsed

    def attempt(
        values: "pd.Series[Any]", column: Column, choices: list[ReadOptions]
    ) -> "pd.Series[Any] | None":
        for options in choices:
            try:
                parse(values.head(_PROBE_ROWS), column, options)
                parsed = parse(values, column, options)
            except InputError:
                continue
            return parsed if parsed.notna().any() else None
        return None

    levels = parse(values, Column("x", "text"), ReadOptions())
    numbers = periods = None
    if levels.head(_PROBE_ROWS * 10).str.contains(r"\d").any() or levels.head().isna().all():
        marks = [ReadOptions(decimal="."), ReadOptions(decimal=",")]
        numbers = attempt(levels, Column("x", "number"), marks)
        if numbers is None and levels.nunique() > 20:
            loose = pd.to_numeric(levels, errors="coerce")
            numbers = loose if loose.count() >= _MOSTLY * levels.count() else None
        if numbers is None or not TIME_WORDS.isdisjoint(name_words(name)):
            orders = [ReadOptions(date_order=o, latest_year=2049) for o in ("dmy", "mdy")]
            periods = attempt(levels, Column("x", "period"), orders)
    return Profile(name, levels, numbers, periods)

"""An evenly spread sample of a table, with each column parsed as what it seems to hold."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
from duckdb import DuckDBPyConnection
from numpy.typing import NDArray

from mlpricing.config.reading import ReadOptions
from mlpricing.data.database import connect
from mlpricing.data.reading.batches import read_batches
from mlpricing.data.reading.opening import Readable
from mlpricing.data.reading.table import read_table
from mlpricing.errors import InputError
from mlpricing.scoring.headers import Column, Kind

Values: TypeAlias = pd.Series

_MOST_ROWS = 200_000
_PROBE_ROWS = 500
# So large a share of numbers makes the rest typing errors, which reading will then point out.
_MOSTLY = 0.98
# Any reading that fits will do here: `run` asks which is meant.
_DECIMAL_MARKS = (ReadOptions(decimal="."), ReadOptions(decimal=","))
_DATE_ORDERS = (
    ReadOptions(date_order="dmy", latest_year=2049),
    ReadOptions(date_order="mdy", latest_year=2049),
)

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
    levels: Values
    numbers: Values | None
    periods: Values | None

    @cached_property
    def words(self) -> tuple[str, ...]:
        return name_words(self.name)

    @cached_property
    def distinct(self) -> int:
        return int(self.levels.nunique())

    @cached_property
    def is_whole(self) -> bool:
        return self.numbers is not None and bool((self.numbers.dropna() % 1 == 0).all())

    @cached_property
    def codes(self) -> NDArray[np.intp]:
        """A number for each level, a missing value included."""
        return np.asarray(pd.factorize(self.levels, use_na_sentinel=False)[0])

    @cached_property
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
            _profile(connection, field.name.strip(), column)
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


def _profile(connection: DuckDBPyConnection, name: str, values: pa.ChunkedArray) -> Profile:
    # Each distinct value is parsed once, and `codes` spreads the results over the rows.
    codes, distinct = pd.factorize(
        values.to_pandas(types_mapper=pd.ArrowDtype), use_na_sentinel=False
    )

    def parse(written: Values, kind: Kind, choices: Sequence[ReadOptions]) -> Values | None:
        for options in choices:
            with suppress(InputError):
                table = read_table(
                    connection, written.to_frame("x"), {"x": Column("x", kind)}, options
                )
                query = f"SELECT x FROM {table.name} ORDER BY source_row"
                parsed: Values = connection.sql(query).to_arrow_table()["x"].to_pandas()
                return parsed if parsed.notna().any() else None
        return None

    def by_row(parsed: Values) -> Values:
        return parsed.take(codes).reset_index(drop=True)

    levels = parse(pd.Series(distinct), "text", [ReadOptions()])
    if levels is None:
        return Profile(name, pd.Series(None, range(len(codes)), "str"), None, None)
    numbers = periods = None
    if levels.str.contains(r"\d").any():
        numbers = parse(levels, "number", _DECIMAL_MARKS)
        if numbers is None and len(levels) > 20:
            loose = pd.to_numeric(levels, errors="coerce")
            numbers = loose if by_row(loose).count() >= _MOSTLY * by_row(levels).count() else None
        dated = numbers is None or not TIME_WORDS.isdisjoint(name_words(name))
        if dated and parse(levels.dropna().head(_PROBE_ROWS), "period", _DATE_ORDERS) is not None:
            periods = parse(levels, "period", _DATE_ORDERS)
    return Profile(
        name, by_row(levels), *(None if p is None else by_row(p) for p in (numbers, periods))
    )

"""An evenly spread sample of a table, with each column parsed as what it seems to hold."""

import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
from duckdb import DuckDBPyConnection
from numpy.typing import NDArray

from mlpricing.config.reading import ReadOptions
from mlpricing.data.database import connect
from mlpricing.data.guessing import words
from mlpricing.data.periods import periods_in_names
from mlpricing.data.reading.batches import read_batches
from mlpricing.data.reading.opening import list_files
from mlpricing.data.reading.table import read_table
from mlpricing.errors import InputError
from mlpricing.scoring.values.headers import Column, Kind

Values: TypeAlias = pd.Series

_MOST_ROWS = 200_000
_RUN = 100
_PROBE_ROWS = 500
# So large a share of numbers makes the rest typing errors, which reading will then point out.
_MOSTLY = 0.98
# A cost or an exposure that is passed over for a few such errors would change every price.
_MOSTLY_MEASURE = 0.7
# Any reading that fits will do here: `run` asks which is meant.
_SPELLING = {"decimal", "date_order", "latest_year"}
_DECIMAL_MARKS = (ReadOptions(decimal="."), ReadOptions(decimal=","))
_DATE_ORDERS = (
    ReadOptions(date_order="dmy", latest_year=2049),
    ReadOptions(date_order="mdy", latest_year=2049),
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
        return words.name_words(self.name)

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

    @property
    def is_snapshot(self) -> bool:
        """Whether it holds the month that a row is for."""
        return self.is_dated and self.has(("month", "snapshot")) and not self.has(words.BIRTH)

    @cached_property
    def days(self) -> Values:
        """The first day of each value of a column that `is_dated`."""
        assert self.periods is not None
        return pd.to_datetime(self.periods, format="ISO8601", errors="coerce")

    @cached_property
    def total(self) -> float:
        return 0.0 if self.numbers is None else float(self.numbers.sum())

    def has(self, wanted: Iterable[str]) -> bool:
        return not set(self.words).isdisjoint(wanted)


@dataclass(frozen=True)
class ProfiledTable:
    """Where no column gives the period but the files' names do, it has `files` by `period`."""

    columns: list[Profile]
    period: Profile | None
    files: dict[str, list[Path]]


def profile_table(source: Sequence[str], options: ReadOptions) -> ProfiledTable:
    """Every column that has a name and plain values."""
    sample, places = _sample(source, options)
    with connect() as connection:
        columns = [
            _profile(connection, field.name.strip(), column, options)
            for field, column in zip(sample.schema, sample.columns, strict=True)
            if not pa.types.is_nested(field.type) and not re.fullmatch(r"column \d+", field.name)
        ]
        period = next(filter(_is_period, columns), None)
        files = list_files(source, "--format")
        named = periods_in_names([str(file) for file in files])
        if period or not named or any(each.is_snapshot for each in columns):
            return ProfiledTable([each for each in columns if each is not period], period, {})
        first = {"x": Column(columns[0].name, "text", required=False)}
        query = f"SELECT source_file FROM {read_table(connection, source, first, options).name}"
        numbers = connection.sql(f"{query} ORDER BY 1").fetchnumpy()["source_file"]
    periods = pd.Series(np.array(named)[numbers[places]])
    name = "year" if len(named[0]) == 4 or "/" in named[0] else "period"
    name = f"file_{name}" if any(each.words == (name,) for each in columns) else name
    by_period = {
        period: [file for file, own in zip(files, named, strict=True) if own == period]
        for period in sorted(named)
    }
    return ProfiledTable(columns, Profile(name, periods, None, periods), by_period)


def _is_period(column: Profile) -> bool:
    known = set(column.words) <= words.PERIOD | words.PERIOD_QUALIFIERS
    named = column.has(words.PERIOD) and known
    return named and column.periods is not None and column.distinct <= 200


def _sample(source: Sequence[str], options: ReadOptions) -> tuple[pa.Table, NDArray[np.int64]]:
    """Runs of rows from all over the table, and their places in it.

    The top of a sorted file shows one region or one year, and single rows no claim's other lines.
    """
    parts: list[tuple[pa.Table, NDArray[np.int64]]] = []
    step, read = 1, 0

    def thinned(rows: pa.Table, places: NDArray[np.int64]) -> tuple[pa.Table, NDArray[np.int64]]:
        kept = places // _RUN % step == 0
        return rows.filter(kept), places[kept]

    for batch in read_batches(source, {}, options, batch_rows=1 << 16):
        parts.append(thinned(batch.original, read + np.arange(len(batch.original))))
        read += len(batch.original)
        if sum(len(places) for _, places in parts) > _MOST_ROWS:
            step *= 2
            parts = [thinned(*part) for part in parts]
    return pa.concat_tables(rows for rows, _ in parts), np.concatenate([p for _, p in parts])


def _profile(
    connection: DuckDBPyConnection, name: str, values: pa.ChunkedArray, given: ReadOptions
) -> Profile:
    # Each distinct value is parsed once, and `codes` spreads the results over the rows.
    codes, distinct = pd.factorize(
        values.to_pandas(types_mapper=pd.ArrowDtype), use_na_sentinel=False
    )

    def parse(written: Values, kind: Kind, choices: Sequence[ReadOptions]) -> Values | None:
        for choice in choices:
            options = choice.model_copy(
                update=given.model_dump(include=_SPELLING, exclude_none=True)
            )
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
        measure = any(map(words.names_measure, words.name_words(name)))
        if numbers is None and (measure or len(levels) > 20):
            loose = pd.to_numeric(levels, errors="coerce")
            share = by_row(loose).count() / by_row(levels).count()
            numbers = loose if share >= (_MOSTLY_MEASURE if measure else _MOSTLY) else None
        dated = numbers is None or not words.TIME.isdisjoint(words.name_words(name))
        if dated and parse(levels.dropna().head(_PROBE_ROWS), "period", _DATE_ORDERS) is not None:
            periods = parse(levels, "period", _DATE_ORDERS)
    return Profile(
        name, by_row(levels), *(None if p is None else by_row(p) for p in (numbers, periods))
    )

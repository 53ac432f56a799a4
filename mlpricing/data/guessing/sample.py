"""An evenly spread sample of a table, with each column parsed as what it seems to hold."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from mlpricing.config.base import Database
from mlpricing.config.reading import ReadOptions
from mlpricing.data.database import connect
from mlpricing.data.guessing import words
from mlpricing.data.periods import periods_in_names
from mlpricing.data.reading.batches import read_batches
from mlpricing.data.reading.opening import list_files
from mlpricing.data.reading.table import read_table
from mlpricing.scoring.values import dates
from mlpricing.scoring.values.date_columns import orders_shown
from mlpricing.scoring.values.headers import Column
from mlpricing.scoring.values.levels import levels_of
from mlpricing.scoring.values.numbers import Style, number_of, style_of

Values: TypeAlias = pd.Series
TableSource: TypeAlias = Sequence[str] | Database

_MOST_ROWS = 200_000
_RUN = 100
_PROBE_VALUES = 200
# A sample holds all the values of a column that shows no more than this.
_FEW_VALUES = 5000
# So large a share of numbers or dates makes the rest bad cells, which reading will point out.
_MOSTLY = 0.95
# A cost or a cover that is passed over for its bad cells would change every price.
_MOSTLY_IF_NAMED = 0.7


@dataclass(frozen=True, eq=False)
class Profile:
    """One column of the sample of `table`. `numbers` and `periods` are None where it holds none.

    `bad_cells` are neither, among others that are. `all_levels` reads those of the whole table.
    """

    name: str
    levels: Values
    numbers: Values | None = None
    periods: Values | None = None
    table: str = ""
    bad_cells: int = 0
    all_levels: Callable[[], Values] | None = None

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

    @cached_property
    def grain(self) -> str | None:
        """Whether it holds a `day`, a `month` or a `year` on most rows."""
        if self.periods is None:
            return None
        for grain, shape in {"day": r"\d{4}-\d\d-\d\d", "month": r"\d{4}-\d\d"}.items():
            if self.periods.dropna().str.fullmatch(shape).mean() > 0.5:
                return grain
        return "year" if self.periods.dropna().str.fullmatch(r"\d{4}").all() else None

    @property
    def is_snapshot(self) -> bool:
        """Whether it holds the month that a row is for."""
        others = words.BIRTH | words.START | words.END | words.AFTERWARDS
        return self.is_dated and self.has(words.SNAPSHOT) and not self.has(others)

    @cached_property
    def days(self) -> Values:
        """The first day of each value of a column that has `periods`."""
        assert self.periods is not None
        return pd.to_datetime(self.periods, format="ISO8601", errors="coerce")

    @cached_property
    def amounts(self) -> Values:
        """The `numbers`, with 0 for an empty cell."""
        assert self.numbers is not None
        return self.numbers.fillna(0)

    @cached_property
    def total(self) -> float:
        return 0.0 if self.numbers is None else float(self.numbers.sum())

    def has(self, wanted: Iterable[str]) -> bool:
        return not set(self.words).isdisjoint(wanted)

    def holds(self, values: Values) -> Values:
        """Tell for each of `values` whether some row of the whole table has it."""
        known = self.all_levels() if self.all_levels else self.levels.dropna().drop_duplicates()
        return pd.Series(pd.Index(known).get_indexer(pd.Index(values)) >= 0, values.index)

    def at(self, rows: NDArray[np.intp]) -> "Profile":
        """Give the column as a join would: the value of each of `rows`, or none for -1."""

        def taken(values: Values) -> Values:
            return values.reindex(rows).reset_index(drop=True)

        return replace(
            self,
            levels=taken(self.levels),
            numbers=None if self.numbers is None else taken(self.numbers),
            periods=None if self.periods is None else taken(self.periods),
            all_levels=self.all_levels or (lambda: self.levels.dropna().drop_duplicates()),
        )


@dataclass(frozen=True, eq=False)
class ProfiledTable:
    """Where no column gives the period but the files' names do, it has `files` by `period`."""

    source: TableSource
    name: str
    rows: int
    columns: list[Profile]
    period: Profile | None
    files: dict[str, list[Path]]


def share_unique(key: Iterable[Profile | None]) -> float:
    """Give the share of the rows that repeat no earlier one in the columns of `key`."""
    codes = {place: column.codes for place, column in enumerate(key) if column}
    return float(1 - pd.DataFrame(codes).duplicated().mean())


def table_name(source: TableSource) -> str:
    if isinstance(source, Database):
        return source.table or "query"
    return Path(source[0]).name


def profile_table(source: TableSource, options: ReadOptions) -> ProfiledTable:
    """Profile every column that has a name and plain values."""
    sample, places, rows = _sample(source, options)
    texts = {
        field.name.strip(): levels_of(column.to_pandas(types_mapper=pd.ArrowDtype))
        for field, column in zip(sample.schema, sample.columns, strict=True)
        if not pa.types.is_nested(field.type) and not re.fullmatch(r"column \d+", field.name)
    }
    # As in reading, one column's 31/12/2020 tells how another's 01/02/2020 is meant.
    shown = Counter(
        order for _, levels in texts.values() for order in orders_shown(_days(levels[:2000]))
    )
    order = options.date_order or ("mdy" if shown["mdy"] > shown["dmy"] else "dmy")
    name = table_name(source)
    columns = []
    for header, (codes, levels) in texts.items():
        column = replace(_profile(header, codes, levels, order, options), table=name)
        if rows > len(sample) and column.distinct > _FEW_VALUES:
            whole = cache(partial(_all_levels, source, header, options))
            column = replace(column, all_levels=whole)
        columns.append(column)
    period = next(filter(_is_period, columns), None)
    others = [each for each in columns if each is not period]
    table = ProfiledTable(
        source=source, name=name, rows=rows, columns=others, period=period, files={}
    )
    if period or isinstance(source, Database) or any(each.is_snapshot for each in columns):
        return table
    return _with_periods_of_files(table, source, places, options)


def _with_periods_of_files(
    table: ProfiledTable, source: Sequence[str], places: NDArray[np.int64], options: ReadOptions
) -> ProfiledTable:
    files = list_files(source, "--format")
    named = periods_in_names([str(file) for file in files])
    if not named:
        return table
    with connect() as connection:
        first = {"x": Column(table.columns[0].name, "text", required=False)}
        query = f"SELECT source_file FROM {read_table(connection, source, first, options).name}"
        numbers = connection.sql(f"{query} ORDER BY 1").fetchnumpy()["source_file"]
    periods = pd.Series(np.array(named)[numbers[places]])
    name = "year" if len(named[0]) == 4 or "/" in named[0] else "period"
    if any(each.words == (name,) for each in table.columns):
        name = f"file_{name}"
    by_period = {
        period: [file for file, own in zip(files, named, strict=True) if own == period]
        for period in sorted(named)
    }
    return replace(table, period=Profile(name, periods, periods=periods), files=by_period)


def _all_levels(source: TableSource, name: str, options: ReadOptions) -> Values:
    with connect() as connection:
        table = read_table(connection, source, {"x": Column(name, "text", required=False)}, options)
        query = f"SELECT DISTINCT x FROM {table.name} WHERE x IS NOT NULL"
        levels: Values = connection.sql(query).to_arrow_table()["x"].to_pandas()
    return levels


def _is_period(column: Profile) -> bool:
    known = set(column.words) <= words.PERIOD | words.PERIOD_QUALIFIERS
    named = column.has(words.PERIOD) and known
    return named and column.periods is not None and column.distinct <= 200


def _sample(source: TableSource, options: ReadOptions) -> tuple[pa.Table, NDArray[np.int64], int]:
    """Take runs of rows from all over the table. Also give their places, and the number of all.

    The top of a sorted file shows one region or one year, and single rows no claim's other lines.
    """
    parts: list[tuple[pa.Table, NDArray[np.int64]]] = []
    step = 1
    read = 0

    def thinned(rows: pa.Table, places: NDArray[np.int64]) -> tuple[pa.Table, NDArray[np.int64]]:
        kept = places // _RUN % step == 0
        return rows.filter(kept), places[kept]

    for batch in read_batches(source, {}, options, batch_rows=1 << 16):
        parts.append(thinned(batch.original, read + np.arange(len(batch.original))))
        read += len(batch.original)
        if sum(len(places) for _, places in parts) > _MOST_ROWS:
            step *= 2
            parts = [thinned(*part) for part in parts]
    sample = pa.concat_tables(rows for rows, _ in parts)
    return sample, np.concatenate([places for _, places in parts]), read


def _days(levels: Iterable[str | None]) -> list[str | None]:
    return [level and dates.day_part(level) for level in levels]


def _profile(
    name: str, codes: np.ndarray, levels: Sequence[str | None], order: str, options: ReadOptions
) -> Profile:
    """Parse each of the distinct `levels` once. `codes` spreads the results over the rows."""

    def by_row(values: Sequence[object], kind: str) -> Values:
        return pd.Series(values, dtype=kind).take(codes).reset_index(drop=True)

    own = words.name_words(name)
    texts = by_row(levels, "str")
    filled = by_row([bool(level) and not dates.is_missing(level or "") for level in levels], "bool")
    # Some rows, and not the first levels: a sorted column may begin with its odd ones.
    probe = list(texts[filled].iloc[:: 1 + len(texts) // _PROBE_VALUES])
    if not any(re.search(r"\d", text) for text in probe):
        return Profile(name, texts)

    def parsed(
        parse: Callable[[Sequence[str | None]], list], kind: str, named: bool
    ) -> Values | None:
        if pd.notna(parse(probe)).mean() < 0.5:
            return None
        values = by_row(parse(levels), kind)
        least = _MOSTLY_IF_NAMED if named else _MOSTLY
        # Among a few numbers, a word on many rows is one more level, as in 1, 2, 3, 4+.
        if len(levels) <= 20 and not named:
            least = max(least, min(1 - 3 / filled.sum(), 0.995))
        return values if values.count() >= least * filled.sum() else None

    numbers = parsed(partial(_numbers, options), "float", any(map(words.names_measure, own)))
    periods = None
    timed = not words.TIME.isdisjoint(own)
    # Under any name, 20240131 is a day rather than a number.
    if numbers is None or timed or numbers.dropna().between(19_000_101, 99_991_231).all():
        periods = parsed(partial(_periods, order, options), "str", timed)
    found = periods if numbers is None or (periods is not None and timed) else numbers
    bad_cells = 0 if found is None else int(filled.sum() - found.count())
    return Profile(name, texts, numbers=numbers, periods=periods, bad_cells=bad_cells)


def _numbers(options: ReadOptions, levels: Sequence[str | None]) -> list[float | None]:
    """Any reading that fits most values will do here: `run` asks which is meant."""
    styles = [style_of(level) if level else Style.INVALID for level in levels]
    commas = sum(Style.COMMA in style for style in styles)
    points = sum(Style.POINT in style for style in styles)
    decimal = options.decimal or ("," if commas > points else ".")
    unfit = Style.INVALID | (Style.POINT if decimal == "," else Style.COMMA)
    return [
        None if style & unfit else number_of(str(level), decimal)
        for level, style in zip(levels, styles, strict=True)
    ]


def _periods(order: str, options: ReadOptions, levels: Sequence[str | None]) -> list[str | None]:
    days = _days(levels)
    distinct = {day for day in days if day and not dates.is_missing(day)}
    # Judged by the middle values, so that a bad cell does not make counts of calendar dates.
    ordered = sorted(distinct, key=lambda day: (len(day), day))
    middle = ordered[len(ordered) // 4 : len(ordered) - len(ordered) // 4]
    convention = dates.Convention(
        order,
        options.latest_year or dates.DEFAULT_LATEST_YEAR,
        dates.digits_meaning(middle, "period"),
    )
    moments = {day: dates.parse(day, convention) for day in distinct}
    texts = {day: moment.text for day, moment in moments.items() if moment}
    return [texts.get(day or "") for day in days]

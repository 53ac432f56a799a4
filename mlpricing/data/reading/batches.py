"""Stream a source of any size in row order, with its own columns beside the parsed ones."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from duckdb import DuckDBPyConnection

from mlpricing.config.reading import ReadOptions
from mlpricing.data.database import connect
from mlpricing.data.reading.conversion import Conversion, conversions
from mlpricing.data.reading.opening import Readable
from mlpricing.data.reading.raw import RawTable, Request
from mlpricing.data.reading.text import is_text
from mlpricing.errors import InputError
from mlpricing.scoring.values.headers import Column, folded_name
from mlpricing.scoring.values.spreadsheet_text import NEGATIVE_NUMBER, RISKY


class Batch(NamedTuple):
    """The same rows twice: as the input has them, and parsed, by alias."""

    original: pa.Table
    values: pd.DataFrame


def read_batches(
    source: Readable,
    columns: Mapping[str, Column],
    options: ReadOptions | None = None,
    batch_rows: int = 250_000,
    *,
    key: str = "--format",
    for_csv: bool = False,
) -> Iterator[Batch]:
    """Yield the input's columns unchanged, and `columns` parsed as by `read_table`.

    The whole source is checked before the first batch, so a value never depends on the batch
    that it is in. Every batch has the same schema, also when the files differ. `for_csv`
    guards against formulas any text that does not come from a text file as it is.
    """
    request = Request(columns, options or ReadOptions(), key)
    with connect() as connection, conversions(connection, source, request, streaming=True) as parts:
        kept = [_kept_columns(connection, part.table) for part in parts]
        fields = _common_fields([part.table for part in parts], kept)
        for part, positions in zip(parts, kept, strict=True):
            for batch in part.table.batches(batch_rows):
                if len(batch):
                    original = _original(batch, positions, fields)
                    if for_csv and not part.table.is_text:
                        original = pa.table(
                            [*map(guarded_texts, original.columns)], original.column_names
                        )
                    yield Batch(original, _parsed(connection, batch, part))


def _kept_columns(connection: DuckDBPyConnection, table: RawTable) -> dict[str, int]:
    """By matching name, the position of every column but the empty ones without a header."""
    headers = table.schema.names
    for header, count in Counter(header for header in headers if header.strip()).items():
        if count > 1:
            raise InputError(
                f"{table.label} has {count} columns named {header!r}. Rename or remove all but one."
            )
    folded = Counter(map(folded_name, headers))
    kept = {}
    for position, header in enumerate(headers):
        if header.strip():
            kept[folded_name(header) if folded[folded_name(header)] == 1 else header] = position
            continue
        filled = f"SELECT 1 FROM {table.relation} WHERE trim(c{position}::VARCHAR) <> '' LIMIT 1"
        if connection.execute(filled).fetchall():
            kept[f"column {position + 1}"] = position
    return kept


def _common_fields(
    tables: Sequence[RawTable], kept: Sequence[Mapping[str, int]]
) -> dict[str, pa.Field]:
    """Each column under its first header; as text if the files' types have nothing in common."""
    fields: dict[str, pa.Field] = {}
    for table, positions in zip(tables, kept, strict=True):
        for name, position in positions.items():
            field = table.schema.field(position)
            header = field.name if field.name.strip() else name
            first = fields.setdefault(name, pa.field(header, field.type))
            try:
                schemas = [pa.schema([first]), pa.schema([first.with_type(field.type)])]
                fields[name] = pa.unify_schemas(schemas, promote_options="permissive").field(0)
            except pa.ArrowException:
                fields[name] = first.with_type(pa.string())
    return fields


def _original(
    batch: pa.Table, positions: Mapping[str, int], fields: Mapping[str, pa.Field]
) -> pa.Table:
    arrays = [
        batch[f"c{positions[name]}"] if name in positions else pa.nulls(len(batch), field.type)
        for name, field in fields.items()
    ]
    return pa.Table.from_arrays(arrays, schema=pa.schema(fields.values()))


def guarded_texts(column: Any) -> Any:
    """An Arrow array, with `formulas.guarded` of each value if it holds text."""
    if not is_text(column.type.value_type if pa.types.is_dictionary(column.type) else column.type):
        return column
    texts = column.cast(pa.string())
    # A look at the first characters spares most columns the pattern.
    firsts = pc.unique(pc.utf8_slice_codeunits(texts, 0, 1)).to_pylist()
    if all(not first or first.isalnum() for first in firsts):
        return column
    risky, number = (pc.match_substring_regex(texts, own) for own in (RISKY, NEGATIVE_NUMBER))
    return pc.if_else(pc.and_not(risky, number), pc.binary_join_element_wise("'", texts, ""), texts)


def _parsed(connection: DuckDBPyConnection, batch: pa.Table, part: Conversion) -> pd.DataFrame:
    if not part.select:
        return pd.DataFrame(index=pd.RangeIndex(len(batch)))
    needed = {f"{letter}{n}" for n in part.positions.values() for letter in "cn"} | {"source_row"}
    connection.register("batch", batch.select([n for n in batch.column_names if n in needed]))
    parsed = connection.sql(f"SELECT {', '.join(part.select)} FROM batch").to_arrow_table()
    values: pd.DataFrame = parsed.to_pandas(date_as_object=False)
    return values

"""A number column as a whole: its decimal mark, and the values that must be refused."""

from collections.abc import Sequence
from typing import Any

import pyarrow as pa
from duckdb import DuckDBPyConnection

from mlpricing.data.database import literal
from mlpricing.data.reading import numbers
from mlpricing.data.reading.numbers import Style
from mlpricing.data.reading.request import Request
from mlpricing.data.reading.survey import Field

_PROOFS = {".": Style.POINT, ",": Style.COMMA}


def decimals_shown(styles: int) -> set[str]:
    """The decimal marks that a column's values prove."""
    return {mark for mark, style in _PROOFS.items() if styles & style}


def number_column_sql(
    connection: DuckDBPyConnection,
    field: Field,
    finding: Any,
    context: Sequence[set[str]],
    request: Request,
) -> str:
    """The expression for a number column: finite, or NULL where the value is missing."""
    if field.is_ready:
        infinite, not_a_number = finding if pa.types.is_floating(field.stored) else (False, False)
        if infinite:
            raise field.refusal(connection, f"isinf({field.value})", "is not a finite number.")
        return f"nullif({field.value}, 'nan'::DOUBLE)" if not_a_number else field.value
    styles = Style(finding)
    if Style.INVALID in styles:
        problem = "is not a number. Correct it, or leave the cell empty."
        raise field.refusal(connection, _has_style(field, Style.INVALID), problem)
    decimal = _decimal_mark(connection, field, styles, context, request)
    if Style.DRESSED in styles:
        _require_one_currency(connection, field)
    if Style.DRESSED in styles or decimal == ",":
        sql = numbers.number_sql(field.written, decimal)
    else:
        sql = numbers.plain_number_sql(field.written)
    return f"coalesce(n{field.position}, {sql})" if field.is_mixed else sql


def _has_style(field: Field, style: Style) -> str:
    return f"({numbers.style_sql(field.written)}) & {style:d} > 0"


def _decimal_mark(
    connection: DuckDBPyConnection,
    field: Field,
    styles: Style,
    context: Sequence[set[str]],
    request: Request,
) -> str:
    shown = decimals_shown(styles)
    if given := request.options.decimal:
        for other in shown - {given}:
            problem = f"is not a number with {_setting(request, given)}."
            raise field.refusal(connection, _has_style(field, _PROOFS[other]), problem)
        return given
    if len(shown) > 1:
        row, value = field.table.locate(connection, _has_style(field, Style.POINT), field.value)
        problem = (
            f"has a decimal comma, but '{value}' in row {row} has a decimal point. "
            "Write the whole column one way."
        )
        raise field.refusal(connection, _has_style(field, Style.COMMA), problem)
    unclear = styles & (Style.EITHER_POINT | Style.EITHER_COMMA)
    if shown or not unclear:
        return next(iter(shown), ".")
    # Programs write decimal points, and so does whoever separates fields with commas.
    by_default = unclear == Style.EITHER_POINT and field.table.dialect in (",", "parquet", "frame")
    in_file, in_dialect = (marks & set(_PROOFS) for marks in context)
    marks = in_file or ({"."} if by_default else in_dialect)
    if len(marks) == 1:
        return next(iter(marks))
    problem = (
        f"may have a decimal mark or a thousands mark. Set {_setting(request, '.')} if the "
        f"file has decimal points, or {_setting(request, ',')} if it has decimal commas."
    )
    raise field.refusal(connection, _has_style(field, unclear), problem)


def _setting(request: Request, mark: str) -> str:
    return request.setting("decimal", f'"{mark}"')


def _require_one_currency(connection: DuckDBPyConnection, field: Field) -> None:
    currency = numbers.currency_sql(field.written)
    found = connection.execute(
        f"SELECT {currency} AS sign FROM {field.table.relation} WHERE sign IS NOT NULL "
        "GROUP BY sign ORDER BY count(*) DESC, sign"
    ).fetchall()
    if len(found) > 1:
        problem = f"is in another currency than the amounts in {found[0][0]}. Convert them to one."
        raise field.refusal(connection, f"{currency} <> {literal(found[0][0])}", problem)

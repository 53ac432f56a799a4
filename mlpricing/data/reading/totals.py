"""A row of totals under a table. Read as a member, it would double the cost."""

import re
from collections.abc import Callable

from duckdb import DuckDBPyConnection

from mlpricing.data.database import literal
from mlpricing.data.reading.layout import Row
from mlpricing.data.reading.numbers import number_sql
from mlpricing.data.reading.request import Request, shorten
from mlpricing.errors import InputError
from mlpricing.progress import warn

_LABEL = re.compile(
    r"((grand|overall) )?(totals?|totale[sn]?|totaal|totalt|sum|summe|suma|somme|gesamt\w*"
    r"|insgesamt|razem)( (general|général|geral|generale|result))?:?",
    re.IGNORECASE,
)


def may_be_total(row: Row, request: Request) -> bool:
    """Whether the last row deserves the closer look of `is_total`."""
    if request.options.total_row is not None:
        return request.options.total_row
    return bool(row) and (_label_position(row) is not None or not row[0].strip())


def is_total(
    connection: DuckDBPyConnection,
    above: str,
    row: Row,
    place: str,
    request: Request,
) -> bool:
    """Whether `row`, the last one, sums up the relation `above`. Says so when it does."""
    if request.options.total_row is not None:
        return request.options.total_row

    def holds(condition: str) -> bool:
        return bool(connection.execute(f"SELECT {condition} FROM {above}").fetchall()[0][0])

    position = _label_position(row)
    gaps = [n for n, cell in enumerate(row) if not cell.strip()]
    has_gap = any(holds(f"bool_and(trim(CAST(c{n} AS VARCHAR)) <> '') AND "
                        f"count(c{n}) = count(*)") for n in gaps)  # fmt: skip
    if position is None:
        # Without a label, a sum of few small counts could match by chance.
        total = has_gap and _sums_up(row, holds, least_terms=3, largest_share=0.9)
    else:
        label = row[position].strip()
        if holds(f"count(*) = 0 OR bool_or(trim(CAST(c{position} AS VARCHAR)) = {literal(label)})"):
            return False
        total = has_gap or _sums_up(row, holds, least_terms=1, largest_share=1.0)
        if not total:
            raise InputError(
                f"{place} is labelled '{shorten(label)}', but is not the sum of the rows above. "
                f"Set {request.setting('total_row', 'true')} to leave it out, or false to keep it."
            )
    if total:
        warn(
            f"{place} holds totals and is left out. "
            f"Set {request.setting('total_row', 'false')} if it is data."
        )
    return total


def _label_position(row: Row) -> int | None:
    return next((n for n, cell in enumerate(row) if _LABEL.fullmatch(cell.strip())), None)


def _sums_up(
    row: Row, holds: Callable[[str], bool], least_terms: int, largest_share: float
) -> bool:
    for position, cell in enumerate(row):
        if not any(character.isdigit() for character in cell):
            continue
        for decimal in ".,":
            term = number_sql(f"CAST(c{position} AS VARCHAR)", decimal)
            total = f"(SELECT {number_sql('x', decimal)} FROM (SELECT {literal(cell)} AS x))"
            if holds(
                f"abs(sum({term}) - {total}) <= 1e-4 * abs({total}) "
                f"AND count_if({term} <> 0) >= {least_terms} "
                f"AND max({term}) <= {largest_share} * {total}"
            ):
                return True
    return False

"""A draw of whole members, whose spread tells how sure a coefficient is."""

from dataclasses import replace

from mlpricing.data.training.cells import Cells, collapse
from mlpricing.data.training.rows import Rows

# So many rows give a standard error to within a few per cent, and cost a fit nothing.
_MOST_ROWS = 50_000
_PURPOSE = 7


def with_members(rows: Rows, cells: Cells) -> Cells:
    """Give the cells of `rows` their `members`: cells of one member each.

    In those, `insured_value` numbers the member. Nothing that needs them needs a true one.
    """
    [count] = rows.one("count(*)")
    if count > _MOST_ROWS:
        rows = rows.where(f"{rows.draw(0, _PURPOSE)} < {_MOST_ROWS / count}")
    number = "(dense_rank() OVER (ORDER BY key))::DOUBLE AS insured_value"
    numbered = replace(rows, source=f"(SELECT * REPLACE ({number}) FROM {rows.source})")
    return replace(cells, members=replace(collapse(numbered, cells.factors), actual={}))

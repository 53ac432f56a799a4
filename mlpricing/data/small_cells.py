"""The rule that keeps a few members' actual claims and cost out of whatever is shared."""

from dataclasses import dataclass

import duckdb
import numpy as np
from numpy.typing import ArrayLike


@dataclass(frozen=True)
class SmallCells:
    """A group is small unless it is sure to hold `min_members`.

    A count of rows overstates a count of members by `rows_per_member` at most. Where a row sums
    many members (`cell_rows`), each year of exposure takes at least one.
    """

    min_members: int = 1
    rows_per_member: int = 1
    cell_rows: bool = False

    @classmethod
    def of(
        cls, connection: duckdb.DuckDBPyConnection, rows: str, min_members: int, cell_rows: bool
    ) -> "SmallCells":
        """For the relation `rows`, which has the column `member`."""
        if cell_rows or min_members == 1:
            return cls(min_members, 1, cell_rows)
        counts = f"SELECT count(*) AS own FROM {rows} WHERE member IS NOT NULL GROUP BY member"
        [(most,)] = connection.execute(f"SELECT max(own) FROM ({counts})").fetchall()
        return cls(min_members, most or 1)

    def hidden(self, records: ArrayLike, exposure: ArrayLike) -> np.ndarray:
        """Whether each group is small, from its unweighted number of rows and its exposure."""
        members = np.ceil(np.asarray(records, float) / self.rows_per_member)
        if self.cell_rows:
            members = np.maximum(members, np.asarray(exposure, float))
        return members < self.min_members

"""Each claim line to the one piece of cover that it belongs to, or to none."""

from dataclasses import dataclass

from mlpricing.config.data import DataSection
from mlpricing.config.data_parts import Snapshots
from mlpricing.data.accounting.members import Members
from mlpricing.data.accounting.repeats import Repeats
from mlpricing.data.accounting.selection import one_of
from mlpricing.data.periods import period_label


@dataclass(frozen=True)
class Matcher:
    """Lines are matched by day where both sides have days, else by period, else by member alone.

    `dated` and `undated` say which kinds of line exist, since each join scans all members.
    """

    data: DataSection
    members: Members
    repeats: Repeats
    dated: bool
    undated: bool

    def place(self, lines: str) -> str:
        """SQL for `lines`, each exactly once, with its `piece`: NULL where it has none."""
        repeats = self.repeats.table
        clashing = f"member IN (SELECT member FROM {repeats} WHERE clash)"
        same_period = "line.member = piece.member"
        if self.data.period:
            same_period += " AND line.period = piece.period"
        if not self.data.has_cover:
            return self._join(lines, same_period, clashing if self.repeats.clashes else None)

        joins = []
        if self.dated:
            covered = (
                "line.member = piece.member "
                "AND line.date >= piece.cover_start AND line.date < piece.cover_end"
            )
            crowded = clashing if self.repeats.clashes else None
            joins.append(self._join(f"(FROM {lines} WHERE date IS NOT NULL)", covered, crowded))
        if self.undated or not joins:
            crowded = f"member IN (SELECT member FROM {repeats})" if repeats else None
            if isinstance(self.data.exposure, Snapshots):
                crowded = "true"
            joins.append(self._join(f"(FROM {lines} WHERE date IS NULL)", same_period, crowded))
        return " UNION ALL ".join(f"({join})" for join in joins)

    def explain(self, unplaced: str) -> str:
        """SQL for the lines of `unplaced`, each with the `reason` why it has no piece."""
        timeless = "line.period IS NULL AND line.date IS NULL" if self.data.period else "false"
        return f"""
            WITH known AS (
                SELECT member, list(DISTINCT {{period: period, reason: reason}})
                    FILTER (reason NOT IN ('outside_study', 'repeated_row', 'merged_cover'))
                        AS faults,
                    bool_or(selected) AS selected
                FROM {self.members.rows} WHERE member IN (SELECT member FROM {unplaced})
                GROUP BY member)
            SELECT line.*, CASE
                WHEN line.outside <> 0 THEN 'outside_study'
                WHEN {self.other_period("line")} OR NOT known.selected THEN 'where'
                WHEN known.member IS NULL THEN 'claim_without_member'
                WHEN {timeless} THEN 'claim_without_period'
                ELSE coalesce(
                    list_min([fault.reason FOR fault IN faults
                        IF fault.period IS NULL OR fault.period = line.period]),
                    'claim_outside_cover') END AS reason
            FROM {unplaced} line LEFT JOIN known USING (member)"""

    def other_period(self, line: str) -> str:
        """SQL for whether a `line` lies at a time that `where` leaves out."""
        if self.members.kept_periods is None:
            return "false"
        period = f"{line}.period"
        if cut := self.data.cut:
            period = (
                f"coalesce({period}, {period_label(f'{line}.date', cut, self.data.year_starts)})"
            )
        return f"NOT coalesce({one_of(period, self.members.kept_periods)}, {line}.date IS NULL)"

    def _join(self, lines: str, condition: str, crowded: str | None) -> str:
        """`crowded` holds for the members of whom several pieces can fit one line."""
        select = """
            SELECT line.* REPLACE (coalesce(piece.period, line.period) AS period),
                if(line.outside = 0, piece.piece, NULL) AS piece,
                coalesce(line.period, piece.period) AS own_period
            FROM {lines} line LEFT JOIN {pieces} piece ON {condition}"""
        pieces = self.members.pieces
        if crowded is None:
            return select.format(lines=lines, pieces=pieces, condition=condition)
        plain = select.format(
            lines=f"(FROM {lines} WHERE NOT coalesce({crowded}, false))",
            pieces=pieces,
            condition=condition,
        )
        drawn = select.format(
            lines=f"(FROM {lines} WHERE {crowded})",
            pieces=f"(FROM {pieces} WHERE {crowded})",
            condition=condition,
        )
        return f"""({plain}) UNION ALL ({drawn}
            QUALIFY row_number() OVER (PARTITION BY line_id ORDER BY
                line.period IS DISTINCT FROM piece.period, {self._draw()}, piece.piece) = 1)"""

    def _draw(self) -> str:
        """SQL whose smallest value picks a piece with a chance in proportion to its exposure.

        A fixed rule, such as the first or the longest piece, would move cost between levels, and
        shares would make fractions of claims. The draw rests on values alone, not on row order.
        """
        claim = "coalesce(line.id, concat_ws('|', line.date, line.cost, line.benefit))"
        if self.data.count == "users":
            claim = "''"
        own = ["period", "cover_start", "exposure", "insured_value", "split_value"]
        if self.data.weight:
            own.append("weight")
        if self.data.where:
            own.append("selected")
        values = ", ".join(f"piece.{name}" for name in [*own, *self.members.columns.values()])
        digest = f"md5_number_lower(concat_ws('|', line.member, {claim}, {values}))"
        return f"-ln((({digest} >> 12) + 0.5) / {2**52}) / piece.exposure"

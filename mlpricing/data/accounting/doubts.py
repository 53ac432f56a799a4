"""Problems that may make prices wrong by much: each says by how much, and what mends it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import duckdb
import numpy as np
import pandas as pd

from mlpricing.config.data import DataSection
from mlpricing.config.data_parts import CoverDates, MemberMonths
from mlpricing.data.accounting.claim_lines import Lines
from mlpricing.data.accounting.members import Members
from mlpricing.data.accounting.missing_claims import (
    NOTABLE,
    Suspicion,
    claims_by_day,
    days_without_claims,
    periods_without_cost,
)
from mlpricing.data.accounting.overlaps import overlap_sql
from mlpricing.data.accounting.problems import Ledger, Totals
from mlpricing.data.accounting.repeats import Repeats, some_members
from mlpricing.data.accounting.tally import tally_where
from mlpricing.data.database import literal
from mlpricing.data.periods import DAYS_A_YEAR, Span

# In years: a row of up to four months is most likely one of several that its member has.
_SHORT_ROW = 0.34


@dataclass(frozen=True)
class Doubts:
    """`pieces` are the joined rows before months are added up, and `cost` is SQL for their cost."""

    connection: duckdb.DuckDBPyConnection
    data: DataSection
    members: Members
    lines: Lines | None
    pieces: str
    cost: str
    used: Totals
    spans: Mapping[str, Span] | None
    ledger: Ledger

    def note_all(self, repeats: Repeats, periods: Sequence[str]) -> None:
        if not self.used.exposure:
            return
        days = self.lines and claims_by_day(self.connection, self.lines)
        quiet = None
        if self.lines and days is not None and (self.data.has_cover or self.spans):
            quiet = days_without_claims(
                self.connection, self.data, self.pieces, days, self.spans, self.lines
            )
        elif self.lines and days is not None and len(periods) < 2:
            quiet = self._exposure_beyond_claims(days)
            self._note("claims_beyond_exposure", self._claims_beyond_exposure(self.lines, days))
        quiet = quiet or periods_without_cost(self.connection, self._selected, self.cost, periods)
        self._note("cover_without_claims", quiet)
        self._note("cost_beyond_cover", self._cost_beyond_cover())
        self._note("short_rows_without_member", self._short_rows())
        self._note("exposure_beyond_period", self._exposure_beyond_period())
        if repeats.clashes:
            self._note_repeats(repeats, pooled=days is not None and _years_of(days) > 1.5)

    @property
    def _selected(self) -> str:
        return f"(FROM {self.pieces} WHERE selected)"

    def _one(self, query: str) -> tuple:
        return self.connection.execute(query).fetchall()[0]

    def _note(self, name: str, found: Suspicion | None) -> None:
        if found is None:
            return
        by_row = f"""(SELECT row_id, sum(({self.cost})::DECIMAL(38, 9)) AS cost
            FROM {self._selected} WHERE {found.condition} GROUP BY row_id)"""
        rows = tally_where(self.connection, by_row, {"cost": "cost"}, "true")
        self.ledger.note(name, rows, self.members.locate, detail=found.detail, effect=found.effect)

    def _note_repeats(self, repeats: Repeats, pooled: bool) -> None:
        """Rows without a period may be several years' when the claims are `pooled` over years."""
        clashing = f"row_id IN (SELECT row_id FROM {repeats.table} WHERE clash)"
        effect = ""
        undated = self.lines and (self.data.period or not pooled)
        if not self.data.cells and (self.data.has_cover or undated):
            rows = f"(FROM {self.members.usable} WHERE {clashing})"
            overlaps = overlap_sql(self.data, rows, self.members.read, self.members.calendar)
            # A copy of a row that holds its own cost repeats the cost too.
            (shared,) = self._one(
                f"""SELECT coalesce(sum(shared), 0) FROM ({overlaps})
                    WHERE (NOT copy OR {literal(self.lines is not None)})
                    AND row_id IN (SELECT row_id FROM {self._selected})"""
            )
            if (share := min(shared / float(self.used.exposure), 1)) >= NOTABLE:
                effect = (
                    f"If an id is one person, {shared:,.1f} years count twice and prices are "
                    f"{share:.1%} too low. `data.merge_overlaps: true` counts them once."
                )
        dated = isinstance(self.data.exposure, CoverDates)
        self._note(
            "overlapping_cover" if dated else "repeated_member", Suspicion(clashing, "", effect)
        )

    def _cost_beyond_cover(self) -> Suspicion | None:
        cover = self.data.exposure
        if not isinstance(cover, CoverDates) or cover.prorate is not None:
            return None
        if "trimmed_cover" not in self.ledger.aside or not self.ledger.undated_share:
            return None
        trimmed = f"SELECT row_id, kept_share FROM {self.members.usable} WHERE kept_share < 1"
        beyond, lost = self._one(
            f"""SELECT sum(({self.cost}) * (1 - kept_share)),
                    sum(exposure * (1 / kept_share - 1))
                FROM {self._selected} JOIN ({trimmed}) USING (row_id)"""
        )
        beyond = (beyond or 0) * self.ledger.undated_share
        if beyond <= NOTABLE * self.used.cost:
            return None
        mend = "`exposure.prorate: true` keeps the study's share of it"
        if self.lines:
            mend = "`claims_file.date` places each line"
        return Suspicion(
            f"row_id IN (SELECT row_id FROM ({trimmed}))",
            f"the study leaves out {lost / (lost + float(self.used.exposure)):.1%} of the exposure",
            f"If this cost is that of all their cover, prices are "
            f"{beyond / (float(self.used.cost) - beyond):.1%} too high, and {mend}.",
        )

    def _exposure_beyond_claims(self, days: pd.DataFrame) -> Suspicion | None:
        if days["day"].nunique() < 10:
            return None
        # By chance, few claims span less than their time; and a month's may all have its date.
        pause = float(days["day"].drop_duplicates().sort_values().diff().dt.days.median())
        years = _years_of(days) + pause / DAYS_A_YEAR
        longer = f"exposure > {literal(years * (1 + 12 / days['claims'].sum()) + 0.04)}"
        query = f"SELECT sum(exposure - {literal(years)}) FROM {self._selected} WHERE {longer}"
        share = (self._one(query)[0] or 0) / float(self.used.exposure)
        if share < 4 * NOTABLE:
            return None
        return Suspicion(
            longer,
            f"claims span {years:.2f} years, from {_first_to_last(days)}",
            f"Prices may be {share:.1%} too low. Add the claims, or let `data.exposure` count only "
            "their time, in years.",
        )

    def _claims_beyond_exposure(self, lines: Lines, days: pd.DataFrame) -> Suspicion | None:
        sample = some_members(self.members.table.rows)
        own = (
            f"SELECT member, sum(exposure) AS years FROM {self.pieces} WHERE {sample} GROUP BY ALL"
        )
        (longest,) = self._one(f"SELECT quantile_disc(years, 0.99) FROM ({own})")
        years = _years_of(days)
        if not longest or years < 1.15 * longest:
            return None
        # Policies that start on different days spread their claims too, but no member's own.
        several, beyond = self._one(
            f"""SELECT count(*), count(*) FILTER (
                    days / {DAYS_A_YEAR} > greatest(years, least({literal(longest)}, 1)) + 0.05)
                FROM (SELECT member, max(date) - min(date) AS days FROM {lines.name}
                    WHERE cost > 0 AND outside = 0 AND {sample} GROUP BY member)
                JOIN ({own}) USING (member) WHERE days > 0"""
        )
        if beyond < max(3, 0.02 * several) and (several >= 10 or years < 1.5 * longest):
            return None
        return Suspicion(
            f"{self.cost} > 0",
            f"claims span {years:.1f} years, from {_first_to_last(days)}, and a member has up to "
            f"{longest:.3g} of exposure",
            f"Prices may be {years / longest:.1f} times what they should be.",
        )

    def _short_rows(self) -> Suspicion | None:
        if self.data.member or self.data.cells:
            return None
        (longest,) = self._one(f"SELECT max(exposure) FROM {self._selected}")
        if self.spans and len(self.spans) > 1:
            days = max((after - first).days for first, after in self.spans.values())
            longest = min(longest, days / DAYS_A_YEAR)
        if longest > _SHORT_ROW:
            return None
        effect = (
            "A member's rows then count as strangers: scores are too good, and the margin may be "
            f"up to {longest**-0.5:.1f} times too small."
        )
        if self.data.count == "users":
            effect += " A user counts once for each row."
        return Suspicion("true", f"none is longer than {longest:.3g} years", effect)

    def _exposure_beyond_period(self) -> Suspicion | None:
        """Months or days that were taken for years, as the default does, or days for months."""
        assumed = "exposure" not in self.data.model_fields_set
        counted = assumed or isinstance(self.data.exposure, MemberMonths)
        if (
            self.data.cells
            or not self.spans
            or not (counted or isinstance(self.data.exposure, str))
        ):
            return None
        length = max((after - first).days for first, after in self.spans.values()) / DAYS_A_YEAR
        longer = f"exposure > {literal(1.1 * length)}"
        most, excess = self._one(
            f"""SELECT max(exposure), sum(exposure - {literal(length)})
                FROM {self._selected} WHERE {longer}"""
        )
        share = (excess or 0) / float(self.used.exposure)
        if share < NOTABLE or not (counted or (length > 0.9 and most in (12, 365, 366))):
            return None
        return Suspicion(longer, f"up to {most:.3g} years", f"Prices may be {share:.1%} too low.")


def _years_of(days: pd.DataFrame) -> float:
    """The time that the claims span, without a few stray dates."""
    ordered = days.sort_values("day")
    numbers = (ordered["day"] - ordered["day"].min()).dt.days.to_numpy()
    share = np.cumsum(ordered["claims"].to_numpy()) / ordered["claims"].sum()
    low, high = numbers[np.searchsorted(share, [0.01, 0.99])]
    near = numbers[np.abs(numbers - (low + high) / 2) <= 0.6 * (high - low) + 1]
    return float(np.ptp(near) + 1) / DAYS_A_YEAR


def _first_to_last(days: pd.DataFrame) -> str:
    return f"{days['day'].min():%Y-%m-%d} to {days['day'].max():%Y-%m-%d}"

"""Every problem that the data can have, and the ledger that collects them while it loads."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from fractions import Fraction

from mlpricing.data.accounting.tally import Tally

# Each name has what was found, and what is done about it. Names are keys of data_summary.json.
ROW_REASONS = {
    "zero_exposure": ("Zero exposure", "With dates, see whether `inclusive: true` applies."),
    "negative_exposure": ("Negative exposure", "The cover ends before it starts, or is reversed."),
    "missing_exposure": ("Missing exposure", "The exposure, start date or month is empty."),
    "open_cover": ("Cover without an end", "Set `exposure.until` to the data's last day."),
    "outside_study": ("Outside the study", "It lies before `since` or after `until`."),
    "outside_period": ("Cover outside the row's period", "Only cover within the period counts."),
    "missing_member": ("No member id", "No claim can be joined to these rows."),
    "missing_period": ("No period", "The period is empty."),
    "no_joined_row": (
        "No match in a joined table",
        "See that both tables spell the key alike: 007 is not 7. `join.optional: true` keeps such "
        "rows, with the table's columns empty.",
    ),
    "no_insured_value": ("No insured value", "It is empty, zero or negative."),
    "no_weight": ("No weight", "It is empty, zero or negative."),
    "repeated_row": ("Copies of a row", "`merge_overlaps` keeps the first."),
    "merged_cover": (
        "Cover that another row has",
        "`merge_overlaps` counts it in the earlier row.",
    ),
    "where": ("Left out by `where`", "The experiment asks for other rows."),
}
LINE_REASONS = {
    "claim_without_member": (
        "Claims without a member",
        "The member table lacks the id. See that both files spell ids alike: 007 is not 7.",
    ),
    "claim_outside_cover": (
        "Claims outside cover",
        "The member had no cover at that time. With dates, see whether `inclusive: true` applies. "
        "`since` and `until` leave out the claims of other years.",
    ),
    "claim_without_period": ("Claims without a period", "They have neither a period nor a date."),
}
_OTHER_REASONS = {
    "duplicate_line": (
        "Duplicate claim lines",
        "Each repeats a line's member, id, dates, benefit and amount. If a claim's total stands on "
        "each of its lines, set `totals: true`. If each was paid, `keep_duplicates: true`.",
    ),
    "claims_where": ("Lines left out by `claims_file.where`", "The experiment asks for others."),
    "cost_without_member": (
        "Cost in a joined table without a member",
        "No row of the member table has the key. See that both spell it alike: 007 is not 7.",
    ),
    "repeated_total": ("Repeats of a claim's total", "With `totals: true` each total counts once."),
    "paid_later": ("Paid after `as_of`", "They were not known on that day."),
    "negative_net_cost": (
        "Refunds beyond the member's cost",
        "A net cost below zero is used as zero. This is the remainder. With `claims_file.id`, a "
        "refund finds its claim in an earlier period.",
    ),
    "negative_claims": ("Negative number of claims", "It is used as zero."),
    "trimmed_cover": (
        "Cover trimmed to the study or period",
        "The rows are used with the rest of their cover. Cost without a date stays whole, unless "
        "`exposure.prorate` is true.",
    ),
}
# What the experiment asked to set aside, which `max_set_aside` does not limit.
ASKED_FOR = (
    "outside_study",
    "where",
    "claims_where",
    "repeated_total",
    "paid_later",
    "repeated_row",
    "trimmed_cover",
)
_NOTES = {
    "where_value_absent": (
        "Values under `where` that no row has",
        "See that they are spelt as in the file.",
    ),
    "where_value_alike": (
        "Values that `where` leaves out, but that are spelt almost like one that it keeps",
        "If they mean the same, list them too.",
    ),
    "claim_status": (
        "Claim lines of a status that may not be paid",
        "Until then, they count.",
    ),
    "period_without_joined_row": (
        "Periods without a match in a joined table",
        "Add them to that table, or set `join.optional: true` if that is meant.",
    ),
    "unused_joined_row": ("Rows of a joined table that no member has", "They are not used."),
    "repeated_member": (
        "Repeated member ids",
        "A member has several rows for one period. All their exposure counts, and a claim line "
        "counts once. Remove rows that are copies, or name the `period`.",
    ),
    "overlapping_cover": (
        "Overlapping cover",
        "The shared days count in each row's exposure, and a claim line counts once.",
    ),
    "cover_without_claims": (
        "Cover at times that the claims do not reach",
        "Until then, all this cover counts.",
    ),
    "cost_beyond_cover": (
        "Whole cost on trimmed cover",
        "If the cost is the study's alone, say so with `exposure.prorate: false`.",
    ),
    "claims_beyond_exposure": (
        "Claims of more time than the exposure",
        "Keep the claims of the exposure's time with `claims_file.since` and `until`, or let "
        "`data.exposure` count all of it.",
    ),
    "repeated_amounts": (
        "Lines that repeat a member's amount",
        "If a claim's total stands on each of its lines, set `claims_file.id` and `totals: true`. "
        "If each was paid, set `keep_duplicates: true`.",
    ),
    "exposure_beyond_period": (
        "Exposure longer than its period",
        "`exposure: COLUMN` is in years, and `exposure: {months: COLUMN}` in months.",
    ),
    "short_rows_without_member": (
        "Short rows without a member id",
        "Name the id under `data.member`.",
    ),
    "empty_member": ("No member id", "Each row counts as a member of its own."),
    "refund": ("Refunds", "They are netted per member, period and benefit."),
    "zero_line": ("Claim lines of zero", "They count as no claim."),
    "empty_amount": ("Claim lines without an amount", "They count as no claim."),
    "claim_without_date": ("Claim lines without a date", "They are joined without it."),
    "repeated_claim_id": ("Repeated claim ids", "A member's lines with one id are one claim."),
    "later_lines": (
        "Later lines of a claim",
        "They count with the first line of their id, in its period.",
    ),
    "empty_claims": ("Empty number of claims", "It means none."),
    "empty_cost": ("Empty cost", "It means none."),
    "fractional_claims": ("Fractions of a claim", "See that the column holds a count."),
    "cost_without_claims": (
        "Cost without claims",
        "It stays out of the severity fit. Rebalancing carries it into the prices.",
    ),
    "claims_without_cost": (
        "Claims without cost",
        "They stay in the frequency fit and out of the severity fit.",
    ),
    "missing_value": ("Missing values", "The rows stay in use."),
    "look_alike_levels": (
        "Look-alike levels",
        "They differ only in case, accents, spaces or leading zeros, and are kept apart. Counted "
        "here are the rarer spellings.",
    ),
    "below_first_band": ("Values below the first band", "See that the bands start low enough."),
    "implausible_age": ("Ages above 120", "See whether the birth date is a placeholder."),
}
_TEXTS = ROW_REASONS | LINE_REASONS | _OTHER_REASONS | _NOTES


@dataclass(frozen=True)
class Problem:
    """`count` is in `unit`s, such as "row", "line", "member" or "member period".

    `among` says which of them were counted: those "read", "in use" or "in training".

    A problem that `warns` may make prices wrong, so `check` and `run` repeat it as a warning.
    """

    name: str
    title: str
    advice: str
    set_aside: bool
    count: int
    unit: str
    cost: float | None
    examples: tuple[str, ...] = ()
    factor: str | None = None
    warns: bool = False
    among: str = ""

    @classmethod
    def warning(
        cls,
        name: str,
        *,
        title: str,
        advice: str,
        count: int,
        unit: str = "row",
        cost: float = 0.0,
        examples: Sequence[str] = (),
        factor: str | None = None,
        among: str | None = None,
    ) -> "Problem":
        """Make a doubt about data that stay in use. `advice` gives its effect and its remedy.

        Such doubts arise once the rows are split, so by default rows and lines are of training.
        """
        if among is None:
            among = "in training" if unit in ("row", "line") else ""
        return cls(
            name=name,
            title=title,
            advice=advice,
            set_aside=False,
            count=int(count),
            unit=unit,
            cost=float(cost),
            examples=tuple(examples),
            factor=factor,
            warns=True,
            among=among,
        )


@dataclass(frozen=True)
class Totals:
    rows: int = 0
    exposure: Fraction = Fraction(0)
    claims: Fraction = Fraction(0)
    cost: Fraction = Fraction(0)

    def __add__(self, other: "Totals") -> "Totals":
        return Totals(
            self.rows + other.rows,
            self.exposure + other.exposure,
            self.claims + other.claims,
            self.cost + other.cost,
        )

    def as_dict(self) -> dict[str, float]:
        claims = rounded(self.claims)
        return {
            "rows": self.rows,
            "exposure": rounded(self.exposure),
            "claims": int(claims) if claims.is_integer() else claims,
            "cost": rounded(self.cost),
        }


@dataclass
class Ledger:
    """What the steps of loading found. The `_read` totals come straight from the files."""

    problems: list[Problem] = field(default_factory=list)
    aside: dict[str, Totals] = field(default_factory=dict)
    assumptions: list[str] = field(default_factory=list)
    exposure_read: Fraction = Fraction(0)
    cost_read: Fraction = Fraction(0)
    claim_lines: int = 0
    kept_share: Fraction = Fraction(1)
    # The share of the cost that has no date.
    undated_share: float = 1.0
    # By reason, what to add to its title.
    details: dict[str, str] = field(default_factory=dict)

    def note(
        self,
        name: str,
        found: Tally,
        locate: Callable[[int], str],
        unit: str = "row",
        *,
        factor: str | None = None,
        detail: str = "",
        effect: str = "",
    ) -> None:
        """Record a problem. An `effect` says how wrong prices may be, and makes it a warning."""
        if not found.count:
            return
        title, advice = _TEXTS[name]
        if factor:
            title += f" of {factor}"
        if detail:
            title += f" ({detail})"
        problem = Problem(
            name=name,
            title=title,
            advice=f"{effect} {advice}".strip(),
            set_aside=name not in _NOTES,
            count=found.count,
            unit=unit,
            cost=rounded(found["cost"]),
            examples=tuple(locate(row) for row in found.examples),
            factor=factor,
            warns=bool(effect),
            among=_among(name, unit),
        )
        self.problems.append(problem)

    def note_absent(self, column: str, values: Sequence[str]) -> None:
        shown = some([repr(value) for value in values])
        found = Tally(len(values), {}, ())
        effect = f"No row has {shown} in {column!r}."
        self.note("where_value_absent", found, str, "value", effect=effect)

    def note_unlisted(self, column: str, values: Sequence[str]) -> None:
        effect = f"{column!r} also has {some([repr(value) for value in values])}."
        self.note("where_value_alike", Tally(len(values), {}, ()), str, "value", effect=effect)

    def set_aside(
        self, name: str, found: Tally, locate: Callable[[int], str], unit: str = "row"
    ) -> None:
        if found.count:
            if name != "where":
                self.note(name, found, locate, unit, detail=self.details.get(name, ""))
            totals = Totals(int(found["rows"]), found["exposure"], found["claims"], found["cost"])
            self.aside[name] = self.aside.get(name, Totals()) + totals


def _among(name: str, unit: str) -> str:
    if unit == "value":
        return ""
    # Lines are surveyed before they are matched, and a joined table before it is joined.
    is_read = name not in _NOTES or unit == "line" or name == "unused_joined_row"
    return "read" if is_read else "in use"


def title_of(name: str) -> str:
    return _TEXTS[name][0]


def importance(name: str) -> int:
    return list(_TEXTS).index(name)


def some(words: Sequence[str]) -> str:
    """Name the first three of `words`, and count the rest."""
    shown = ", ".join(words[:3])
    return f"{shown} and {len(words) - 3} more" if len(words) > 3 else shown


def rounded(amount: Fraction) -> float:
    """Give a float without the binary noise of the values that were summed."""
    return float(round(amount, 9))

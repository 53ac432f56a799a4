"""The workbook's calculator: a row for each member, priced by live formulas."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from xlsxwriter.utility import xl_rowcol_to_cell

from mlpricing.premium.rating import Rating
from mlpricing.report.workbook.cells import Sheet
from mlpricing.scoring.factors import Factor, Group, Levels, Numeric, is_number
from mlpricing.scoring.forms.rating_table import Grouping, term_name
from mlpricing.scoring.model import PricingModel
from mlpricing.scoring.plans import PlanPrices

# Made-up members that fill a screen, and the row of their headings.
_EXAMPLES = 20
_HEAD = 3
# A formula may have 8,192 characters.
_MOST_CHECKED = 30

# A reference or a formula, and its value.
Figure = tuple[str, float]


@dataclass(frozen=True, kw_only=True)
class LoadingCells:
    """For each loaded premium, its multiplier on the one before.

    Where cost sharing differs by benefit, the last multiplier leaves it to the `shares`.
    """

    multipliers: Mapping[str, Figure] = field(default_factory=dict)
    shares: Mapping[str, Figure] = field(default_factory=dict)
    # The one share that the plan pays, the margin, and the share of the price that charges leave.
    sharing: Figure = ("1", 1.0)
    margin: Figure = ("0", 0.0)
    kept: Figure = ("1", 1.0)
    # By plan, its premium over its share of the projected premium.
    plans: Mapping[str, Figure] = field(default_factory=dict)
    # With a limit on increases: the rise of the base rate, and that limit.
    renewal: tuple[Figure, Figure] | None = None

    @property
    def width(self) -> int:
        """Count the calculator's columns that follow the pure premium."""
        return len(self.multipliers) + 2 * len(self.plans) + (2 if self.renewal else 0)


@dataclass(frozen=True, kw_only=True)
class PaymentCurve:
    """Where a plan's payments stand, as a straight line from each pure premium to the next."""

    starts: str
    intercepts: str
    slopes: str
    # The pure premiums beyond which the share stays as it is.
    low: float
    high: float


@dataclass(frozen=True)
class Placed:
    """Where a benefit's base rate and each term's multipliers stand."""

    rating: Rating
    base_rate: str
    terms: Sequence[str]


@dataclass(frozen=True)
class Axis:
    """A factor's raw values as rows of a table, from 1. Numeric `keys` are lower edges."""

    factor: Factor
    keys: tuple[float | str, ...]
    rows: tuple[int, ...]
    missing: int
    unseen: int

    @classmethod
    def of(
        cls, factor: Factor, edges: tuple[float, ...], place: Callable[[np.ndarray], np.ndarray]
    ) -> "Axis":
        """List the factor's keys. `place` turns codes into rows, and changes only at `edges`."""
        keys: tuple[float | str, ...] = edges
        if isinstance(factor, Levels):
            keys = factor.edges or (*factor.labels, *factor.pooled)
        other = None if is_number(factor) else max(map(str, keys), key=len) + "?"
        *rows, missing, unseen = place(factor.encode(pd.array([*keys, None, other]))[0]) + 1
        return cls(factor, keys, tuple(map(int, rows)), int(missing), int(unseen))

    def row_of(self, value: float | str) -> int:
        if not is_number(self.factor):
            return self.rows[self.keys.index(value)]
        return self.rows[max(int(np.searchsorted(self.keys, value, side="right")) - 1, 0)]


@dataclass(frozen=True)
class Lookup:
    """An axis as it stands in the workbook."""

    axis: Axis
    keys: str
    rows: str

    @classmethod
    def write(cls, sheet: Sheet, column: int, axis: Axis) -> "Lookup":
        head = f"{axis.factor.name} from" if is_number(axis.factor) else axis.factor.name
        keys = sheet.down(2, column, head, axis.keys, "plain")
        return cls(axis, keys, sheet.down(2, column + 1, "row", axis.rows, "plain"))

    def formula(self, cell: str) -> str:
        if is_number(self.axis.factor):
            found = f"INDEX({self.rows},MAX(1,SUMPRODUCT(--({self.keys}<={cell}+0))))"
        else:
            found = f"IF({self.matched(cell)}=0,{self.axis.unseen},{self.matched(cell)})"
        return f'IF({cell}="",{self.axis.missing},{found})'

    def matched(self, cell: str) -> str:
        """Find a level's row, or 0. MATCH would ignore case, and take * and ? as wildcards."""
        text = f'IF(ISLOGICAL({cell}),IF({cell},"true","false"),{cell}&"")'
        return f"SUMPRODUCT(EXACT({self.keys},{text})*{self.rows})"


def rated_calculator(
    sheet: Sheet,
    lookups: Sheet,
    model: PricingModel,
    placed: Sequence[Placed],
    steps: LoadingCells,
    curves: Mapping[str, PaymentCurve],
) -> None:
    sheet.put(1, 0, "Type over the made-up members, or copy a row down for more.", "note")
    axes = {
        grouping: _axis(model.factors[grouping.column], grouping)
        for own in placed
        for term in own.rating.terms
        for grouping in term.groupings
    }
    members = model.examples(_EXAMPLES)
    priced_by = {model.insured_value, *(factor.name for factor in model.rated)}
    members = members[[name for name in members if name in priced_by]]
    for factor in model.rated:
        if isinstance(factor, Numeric) and factor.high - factor.low >= _EXAMPLES / 2:
            members[factor.name] = members[factor.name].round()
    first = len(members.columns) + steps.width + 2
    width = sum(len(own.terms) + 1 for own in placed)
    found = _write_members(sheet, lookups, members, list(axes.values()), steps, first + width)
    for row, member in enumerate(members.to_dict("records"), _HEAD + 1):
        column = first
        parts = {}
        for own in placed:
            benefit = f"{own.rating.benefit}: " if len(placed) > 1 else ""
            cells = [("base rate", own.base_rate, own.rating.base_rate)]
            for term, area in zip(own.rating.terms, own.terms, strict=True):
                along = [axes[grouping] for grouping in term.groupings]
                places = [*(xl_rowcol_to_cell(row, found[axis]) for axis in along), "1"][:2]
                value = term.premium[tuple(a.row_of(member[a.factor.name]) - 1 for a in along)]
                name = term_name(term, model.factors)
                cells.append((name, f"INDEX({area},{','.join(places)})", float(value)))
            for at, (name, text, value) in enumerate(cells, column):
                sheet.put(_HEAD, at, benefit + name, "head")
                sheet.formula(row, at, text, value, "money" if at == column else "multiplier")
            ends = (xl_rowcol_to_cell(row, at) for at in (column, column + len(cells) - 1))
            product = math.prod(value for _, _, value in cells)
            parts[own.rating.benefit] = f"PRODUCT({':'.join(ends)})", product
            column += len(cells)
        text = "+".join(formula for formula, _ in parts.values())
        pure = sum(value for _, value in parts.values())
        if model.insured_value:
            cell = xl_rowcol_to_cell(row, list(members).index(model.insured_value))
            text = f"({text})*IF({cell}+0>0,{cell},NA())"
            pure *= member[model.insured_value]
        price = _write_premiums(sheet, row, len(members.columns), (text, pure), parts, steps)
        total = xl_rowcol_to_cell(row, len(members.columns)), pure
        shares = {
            name: _plan_share(model, name, curves[name], total, parts) for name in steps.plans
        }
        _write_plans(sheet, row, len(members.columns), pure, shares, steps)
        _write_renewal(sheet, row, len(members.columns), price, model, steps)


def matrix_calculator(
    sheet: Sheet,
    lookups: Sheet,
    model: PricingModel,
    by: Sequence[str],
    matrix: pd.DataFrame,
    areas: Mapping[str, str],
    steps: LoadingCells,
) -> None:
    """Price members by their cell of the matrix, whose columns stand in `areas`."""
    note = (
        "This model is no table. The calculator gives the mean premium of the member's cell of "
        "the matrix, not the member's own: for that, use `mlpricing quote`."
    )
    if any(isinstance(factor, Group) for factor in model.used):
        note += " Each group's modification is in groups.csv."
    sheet.put(1, 0, note, "note")
    factors = [next(f for f in model.factors if f.name == name) for name in by]
    axes = [Axis.of(f, f.bands if isinstance(f, Numeric) else (), f.positions) for f in factors]
    positions = np.column_stack(
        [pd.Index(f.labels).get_indexer(matrix.iloc[:, at]) for at, f in enumerate(factors)]
    )
    keys = [" ".join(map(str, own)) for own in positions + 1]
    area = lookups.down(2, 3 * len(axes), "cell of the matrix", keys, "plain")
    shown = np.unique(np.linspace(0, len(matrix) - 1, _EXAMPLES).astype(int))
    members = pd.DataFrame(
        {
            axis.factor.name: [
                dict(zip(axis.rows[::-1], axis.keys[::-1], strict=True)).get(at + 1) for at in own
            ]
            for axis, own in zip(axes, positions[shown].T, strict=True)
        },
        dtype=object,
    )
    found = _write_members(sheet, lookups, members, axes, steps, len(axes) + steps.width + 2)
    for row, cell in enumerate(shown, _HEAD + 1):
        key = '&" "&'.join(xl_rowcol_to_cell(row, found[axis]) for axis in axes)
        figures = {
            name: (f'INDEX({own},MATCH({key}&"",{area},0))', matrix[name].iloc[cell])
            for name, own in areas.items()
        }
        pure = figures["pure_premium"]
        parts = {benefit: figures[f"{benefit}_pure_premium"] for benefit in steps.shares}
        price = _write_premiums(sheet, row, len(axes), pure, parts, steps)
        shares = {name: figures[f"share_{name}"] for name in steps.plans}
        _write_plans(sheet, row, len(axes), pure[1], shares, steps)
        _write_renewal(sheet, row, len(axes), price, model, steps)


def _axis(factor: Factor, grouping: Grouping) -> Axis:
    def place(column: np.ndarray) -> np.ndarray:
        return grouping.groups(np.tile(column[:, None], grouping.column + 1))

    edges = (factor.low, *grouping.edges) if isinstance(factor, Numeric) else ()
    return Axis.of(factor, edges, place)


def _write_members(
    sheet: Sheet,
    lookups: Sheet,
    members: pd.DataFrame,
    axes: Sequence[Axis],
    steps: LoadingCells,
    first: int,
) -> dict[Axis, int]:
    """Write the inputs, their check, and their row on each axis. Give each axis's column."""
    names = list(members)
    rows = range(_HEAD + 1, _HEAD + 1 + len(members))
    for column, name in enumerate(names):
        sheet.down(_HEAD, column, name, members[name].tolist(), "input")
    sheet.raw.freeze_panes(_HEAD + 1, 0)
    found = {}
    listed = {}
    for place, axis in enumerate(dict.fromkeys(axes)):
        lookup = Lookup.write(lookups, 3 * place, axis)
        name = axis.factor.name
        found[axis] = first + place
        source = names.index(name)
        sheet.put(_HEAD, found[axis], f"row for {name}", "head")
        for row, value in zip(rows, members[name], strict=True):
            text = lookup.formula(xl_rowcol_to_cell(row, source))
            known = axis.missing if value is None else axis.row_of(value)
            sheet.formula(row, found[axis], text, known, "note")
        if not is_number(axis.factor):
            listed[source] = lookup
    for source, lookup in listed.items():
        choices = {"validate": "list", "source": f"={lookup.keys}", "error_type": "warning"}
        sheet.raw.data_validation(rows[0], source, rows[-1], source, choices)
    check = len(names) + steps.width + 1
    sheet.put(_HEAD, check, "check", "head")
    for row in rows:
        notes = [
            f"IF({lookup.matched(xl_rowcol_to_cell(row, source))}=0,"
            f'"unseen "&{xl_rowcol_to_cell(_HEAD, source, row_abs=True)}&". ","")'
            for source, lookup in list(listed.items())[:_MOST_CHECKED]
        ]
        sheet.formula(row, check, "&".join(notes) or '""', "", "note")
    return found


def _write_premiums(
    sheet: Sheet,
    row: int,
    column: int,
    pure: Figure,
    parts: Mapping[str, Figure],
    steps: LoadingCells,
) -> float:
    """Write a member's premiums, and give the last. `parts` are in proportion to its benefits'."""
    text, premium = pure
    sheet.put(_HEAD, column, "pure_premium", "head")
    sheet.formula(row, column, text, premium, "price")
    for at, (name, (cell, multiplier)) in enumerate(steps.multipliers.items(), column + 1):
        if steps.shares and name == "commercial_premium":
            paid = "+".join(f"{steps.shares[each][0]}*{part[0]}" for each, part in parts.items())
            cell += f"*({paid})/({'+'.join(part[0] for part in parts.values())})"
            shares = [steps.shares[each][1] for each in parts]
            multiplier *= float(np.average(shares, weights=[part[1] for part in parts.values()]))
        premium *= multiplier
        sheet.put(_HEAD, at, name, "head")
        sheet.formula(row, at, f"{xl_rowcol_to_cell(row, at - 1)}*{cell}", premium, "price")
    return premium


def write_curves(sheet: Sheet, plans: PlanPrices) -> dict[str, PaymentCurve]:
    """Write what each plan pays, by the pure premium of the benefits that it covers."""
    note = "A plan's share is intercept / pure premium + slope, at the trend of the run."
    sheet.put(0, 0, note, "note")
    curves = {}
    for place, (name, plan) in enumerate(plans.plans.items()):
        knots = plans.distributions[plan.benefits].knots
        paid = plans.shares_at_knots[name] * knots
        slopes = np.diff(paid) / np.diff(knots)
        columns = {
            f"{name}: pure premium from": knots[:-1],
            "intercept": paid[:-1] - slopes * knots[:-1],
            "slope": slopes,
        }
        starts, intercepts, rises = (
            sheet.down(2, 4 * place + at, head, own.tolist(), "multiplier")
            for at, (head, own) in enumerate(columns.items())
        )
        curves[name] = PaymentCurve(
            starts=starts,
            intercepts=intercepts,
            slopes=rises,
            low=float(knots[0]) * (1 + 1e-12),
            high=float(knots[-1]),
        )
    return curves


def _plan_share(
    model: PricingModel, name: str, curve: PaymentCurve, pure: Figure, parts: Mapping[str, Figure]
) -> Figure:
    assert model.plans is not None
    if (same := model.plans.same_shares.get(name)) is not None:
        return repr(same), same
    part = "1"
    fraction = 1.0
    if benefits := model.plans.plans[name].benefits:
        covered = "+".join(parts[benefit][0] for benefit in benefits)
        part = f"({covered})/({'+'.join(text for text, _ in parts.values())})"
        fraction = sum(parts[own][1] for own in benefits) / sum(own for _, own in parts.values())
    at = f"MEDIAN({curve.low!r},{pure[0]}*{part},{curve.high!r})"
    line = f"LOOKUP({at},{curve.starts},{curve.intercepts})/{at}"
    line += f"+LOOKUP({at},{curve.starts},{curve.slopes})"
    share = model.plans.share_of_covered(name, np.array([pure[1] * fraction]))
    return f"({line})*{part}", float(share[0]) * fraction


def _write_plans(
    sheet: Sheet,
    row: int,
    first: int,
    pure: float,
    shares: Mapping[str, Figure],
    steps: LoadingCells,
) -> None:
    """Write each plan's share and premium. The pure premium stands in the column `first`."""
    column = first + len(steps.multipliers) + 1
    for name, (text, share) in shares.items():
        sheet.put(_HEAD, column, f"share_{name}", "head")
        sheet.formula(row, column, text, share, "share")
        cell, loading = steps.plans[name]
        text = f"{xl_rowcol_to_cell(row, first + 1)}*{xl_rowcol_to_cell(row, column)}*{cell}"
        premium = pure * steps.multipliers["projected_premium"][1] * share * loading
        sheet.put(_HEAD, column + 1, f"premium_{name}", "head")
        sheet.formula(row, column + 1, text, premium, "price")
        column += 2


def _write_renewal(
    sheet: Sheet, row: int, first: int, price: float, model: PricingModel, steps: LoadingCells
) -> None:
    """Leave a cell for the premium in force, and write the renewal premium beside it."""
    if not (steps.renewal and model.renewal):
        return
    (uplift, _), (limit, _) = steps.renewal
    column = first + steps.width - 1
    commercial = xl_rowcol_to_cell(row, first + len(steps.multipliers))
    current = xl_rowcol_to_cell(row, column)
    sheet.put(_HEAD, column, model.renewal.column, "head")
    sheet.raw.write_blank(row, column, None, sheet.styles["input"])
    sheet.put(_HEAD, column + 1, "renewal_premium", "head")
    text = f"IF({current}+0>0,MIN({commercial}*{uplift},{current}*(1+{limit})),{commercial})"
    sheet.formula(row, column + 1, text, price, "price")

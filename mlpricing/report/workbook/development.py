"""The sheet "Rate development": from paid claims to the needed premium, and monthly rates."""

from dataclasses import dataclass

from mlpricing.premium.result import ModelWithLoadings
from mlpricing.report.workbook.calculator import Figure, LoadingCells
from mlpricing.report.workbook.cells import Sheet

# The column at which the monthly rates start.
_RATES = 4


@dataclass
class _FigureWriter:
    """Writes one labelled figure under another, and gives each back to use in a formula."""

    sheet: Sheet
    row: int = 1

    def head(self, text: str) -> None:
        self.row += 2
        self.sheet.put(self.row - 1, 0, text, "head")
        self.sheet.put(self.row - 1, 1, "", "head")

    def given(self, label: str, value: float, style: str = "input money", note: str = "") -> Figure:
        self._label(label, note)
        return self.sheet.put(self.row - 1, 1, value, style), value

    def formula(self, label: str, figure: Figure, style: str = "money", note: str = "") -> Figure:
        self._label(label, note)
        return self.sheet.formula(self.row - 1, 1, *figure, style), figure[1]

    def _label(self, label: str, note: str) -> None:
        self.sheet.put(self.row, 0, label)
        self.sheet.put(self.row, 2, note or None, "note")
        self.row += 1


def _times(one: Figure, other: Figure) -> Figure:
    return f"{one[0]}*{other[0]}", one[1] * other[1]


def _over(one: Figure, other: Figure) -> Figure:
    return f"{one[0]}/{other[0]}", one[1] / other[1]


def _plus_one(share: Figure) -> Figure:
    return f"(1+{share[0]})", 1 + share[1]


def write_development(sheet: Sheet, result: ModelWithLoadings, steps: LoadingCells) -> None:
    sheet.put(0, 0, "Rate development", "title")
    sheet.raw.set_column(0, 0, 38)
    sheet.raw.set_column(2, 2, 44)
    sheet.raw.set_column(3, 3, 3)
    lines = _FigureWriter(sheet)
    pure = _pure_premium(lines, result)
    if pure is not None:
        needed, trended = _needed(lines, result, steps, pure)
        _against_in_force(lines, result, needed)
        _plans(lines, result, steps, trended)
    _monthly_rates(sheet, result, steps)


def _pure_premium(lines: _FigureWriter, result: ModelWithLoadings) -> Figure | None:
    """Write the base period's claims, up to the target's mean pure premium."""
    claims = result.base_claims
    assert claims
    assert result.rates_by_age
    if not claims.paid:
        return None
    lines.head("The base period's claims")
    paid = lines.given("paid claims", claims.paid)
    factor = lines.given("completion factor", claims.completed / claims.paid, "input multiplier")
    completed = lines.formula("completed claims", _times(paid, factor))
    above = lines.given("cost above the pooling point", claims.above_cap, note="data.cap")
    note = "such cost in all fitted years, as a share of the rest"
    charge = lines.given("pooling charge", claims.pooling_charge, "input share", note)
    kept = f"({completed[0]}-{above[0]})", completed[1] - above[1]
    pooled = lines.formula("pooled claims", _times(kept, _plus_one(charge)))
    exposure = lines.given("exposure", claims.exposure)
    seen = lines.formula("pooled claims per unit of exposure", _over(pooled, exposure))
    table = result.rates_by_age.table
    fitted = table["pure_premium"] @ table["exposure"] / table["exposure"].sum()
    note = "other fitted rows, the index, a shock, the target's mix"
    level = lines.given("to the model's level", fitted / seen[1], "input multiplier", note)
    return lines.formula("pure premium", _times(seen, level))


def _needed(
    lines: _FigureWriter, result: ModelWithLoadings, steps: LoadingCells, pure: Figure
) -> tuple[Figure, Figure]:
    """Write the target period's totals. Give the needed premium and the trended claims."""
    assert result.risk
    assert result.rates_by_age
    lines.head("The target period")
    exposure = lines.given("target exposure", result.risk.exposure)
    note = "this and the rates below follow the sheet Assumptions"
    trend = lines.formula(
        "trend and factors", steps.multipliers["projected_premium"], "multiplier", note
    )
    trended = lines.formula("trended claims", _times(_times(pure, exposure), trend))
    share = steps.sharing
    if steps.shares:
        mix = result.rates_by_age.benefit_mix
        text = "+".join(f"{cell}*{mix[name]!r}" for name, (cell, _) in steps.shares.items())
        share = text, result.risk.cost_sharing
    share = lines.formula("plan's share", share, "share")
    payments = lines.formula("plan's payments", _times(trended, share))
    margin = lines.formula("margin", steps.margin, "share")
    with_margin = lines.formula("with margin", _times(payments, _plus_one(margin)))
    note = "commission, expenses and profit"
    charges = lines.formula("loadings", (f"1-{steps.kept[0]}", 1 - steps.kept[1]), "share", note)
    kept = f"(1-{charges[0]})", steps.kept[1]
    needed = lines.formula("needed premium", _over(with_margin, kept), "price")
    lines.formula("needed premium per unit of exposure", _over(needed, exposure))
    return needed, trended


def _against_in_force(lines: _FigureWriter, result: ModelWithLoadings, needed: Figure) -> None:
    if not (result.comparison and (total := result.comparison.total)):
        return
    lines.head("Against the premium in force")
    part = total["needed_total"] / needed[1]
    if round(part, 9) < 1:
        note = "the others have no premium in force"
        share = lines.given("renewing members' part", part, "input share", note)
        needed = lines.formula("needed from renewing members", _times(needed, share))
    current = lines.given("premium in force", total["current_total"])
    ratio = _over(needed, current)
    lines.formula("needed change", (f"{ratio[0]}-1", ratio[1] - 1), "share")
    if "max_increase" in total:
        limit = lines.given("largest increase", total["max_increase"], "input share")
        most = _times(current, _plus_one(limit))
        figure = f"MIN({needed[0]},{most[0]})", total["renewal_total"]
        renewal = lines.formula("renewal premium", figure, "price")
        lines.formula("shortfall", (f"{needed[0]}-{renewal[0]}", total["shortfall"]))


def _plans(
    lines: _FigureWriter, result: ModelWithLoadings, steps: LoadingCells, trended: Figure
) -> None:
    for row in [] if result.plans is None else result.plans.to_dict("records"):
        name = row["plan"]
        lines.head(f"Plan {name}")
        share = lines.given(f"{name}: plan's share", row["actuarial_value"], "input share")
        note = "usage, margin and loadings"
        loading = lines.formula(f"{name}: multiplier", steps.plans[name], "multiplier", note)
        lines.formula(f"{name}: needed premium", _times(_times(trended, share), loading), "price")


def _monthly_rates(sheet: Sheet, result: ModelWithLoadings, steps: LoadingCells) -> None:
    rates = result.rates_by_age
    assert rates
    table = rates.table
    sheet.put(0, _RATES, "Monthly rates: means over the target's members", "title")
    sheet.down(2, _RATES, rates.factor, table["level"].tolist(), "plain")
    sheet.down(2, _RATES + 1, "exposure", table["exposure"].tolist(), "money")
    sheet.down(2, _RATES + 2, "yearly pure premium", table["pure_premium"].tolist(), "money")
    trend = steps.multipliers["projected_premium"]
    loading = _over(_plus_one(steps.margin), steps.kept)
    columns = {"commercial_premium": ("monthly rate", loading)}
    columns |= {f"premium_{name}": (f"monthly: {name}", own) for name, own in steps.plans.items()}
    for place, (name, (head, loading)) in enumerate(columns.items()):
        column = _RATES + 3 + place
        aside = column + len(columns)
        plan = name.removeprefix("premium_") if place else ""
        share = table[name] / (table["pure_premium"] * trend[1] * loading[1])
        sheet.put(2, column, head, "head")
        sheet.down(2, aside, f"share: {plan}" if plan else "plan's share", share.tolist(), "share")
        for row, yearly in enumerate(table[name], 3):
            pure = sheet.area(row, _RATES + 2, row, _RATES + 2)
            own = sheet.area(row, aside, row, aside)
            if not plan and not steps.shares:
                own = sheet.formula(row, aside, *steps.sharing, "share")
            sheet.formula(
                row, column, f"{pure}*{trend[0]}*{own}*{loading[0]}/12", yearly / 12, "price"
            )

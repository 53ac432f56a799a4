"""What the amounts of a claims file say: the moments of one claim, and the effect of sharing."""

from collections.abc import Sequence

from mlpricing.config.data import DataSection
from mlpricing.config.premium import CostSharing
from mlpricing.data.database import literal
from mlpricing.data.training.adjustments import index_sql
from mlpricing.data.training.rows import Rows
from mlpricing.errors import InputError


def claims_of(
    rows: Rows, claims: str, data: DataSection, periods: Sequence[str], base_period: str | None
) -> Rows:
    """The claims of these rows' members and periods. `amount` is in money of the base period."""
    index = "1" if data.index is None else index_sql(data.index, periods, base_period)
    source = f"""(
        SELECT cost * {index} AS amount FROM {claims} claim SEMI JOIN {rows.source} own
        ON claim.member = own.member AND claim.period IS NOT DISTINCT FROM own.period)"""
    return Rows(rows.connection, source, {}, ())


def claim_moments(claims: Rows, trend: float) -> tuple[float, float, float]:
    """The first three raw moments of one claim, with every amount multiplied by `trend`."""
    count, *sums = claims.sums({str(k): "1" + " * amount" * k for k in range(4)}).iloc[0].tolist()
    first, second, third = (total / count * trend**k for k, total in enumerate(sums, 1))
    return first, second, third


def share_paid(claims: Rows, terms: CostSharing, trend: float) -> float:
    """The plan's share of the cost. Amounts are trended first, as a deductible stays put."""
    amount = f"amount * {literal(float(trend))}"
    paid = f"greatest({amount} - {literal(terms.deductible)}, 0) * {literal(1 - terms.copay)}"
    if terms.limit is not None:
        paid = f"least({paid}, {literal(terms.limit)})"
    sums = claims.sums({"paid": paid, "cost": amount}).iloc[0]
    if not sums["paid"] > 0:
        raise InputError(
            f"premium.cost_sharing: no claim exceeds the deductible of {terms.deductible:g}, so "
            "the plan would pay nothing. Lower it."
        )
    return float(sums["paid"] / sums["cost"])

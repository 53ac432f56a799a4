"""Factors from a member's earlier periods: their names, and how they join a period's rows.

All of them are empty for a member without earlier cover. Those of the last period are also empty
for a member who had none in that one.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

from mlpricing.data.accounting.claim_lines import has_benefits
from mlpricing.data.database import literal, store_on_disk, view
from mlpricing.data.derived.history_columns import outcome_kinds
from mlpricing.data.derived.past import Past
from mlpricing.data.periods import DAYS_A_YEAR
from mlpricing.errors import InputError, nearest
from mlpricing.scoring.factors import Origin
from mlpricing.scoring.values.headers import bare_name

PRIOR = "prior_"
LAST_EXPOSURE = f"{PRIOR}exposure"
LAST_COST = f"{PRIOR}cost"
TOTAL_EXPOSURE = f"{PRIOR}total_exposure"
CODE = f"{PRIOR}code_"


@dataclass(frozen=True)
class PriorFactor:
    """`sql` is over the columns of `Past.sums`."""

    sql: str
    kind: Literal["numeric", "categorical"] = "numeric"
    origin: Origin = Origin.RECENT_PAST
    # Whether it only repeats the last period's where there is no other, and is of one benefit.
    long_run: bool = False
    of_benefit: bool = False
    # The factor of all claims, or of all cost, with which it rises under a trend.
    follows: str | None = None


def prior_factors(past: Past, codes: Sequence[str]) -> dict[str, PriorFactor]:
    """Every factor that this past can give, by name."""
    factors = {
        LAST_EXPOSURE: PriorFactor(_exposure("last_exposure", past)),
        TOTAL_EXPOSURE: PriorFactor(
            _exposure("all_exposure", past), origin=Origin.TENURE, long_run=True
        ),
    }
    factors |= _outcome_factors("", range(len(past.benefits)))
    for place, benefit in enumerate(past.benefits):
        factors |= _outcome_factors(f"_{benefit}", [place])
    columns = past.data.history.columns if past.data.history else {}
    outcomes = outcome_kinds(past.data)
    for column, (alias, kind) in zip(columns, past.kinds.items(), strict=True):
        name = PRIOR + column
        if bare_name(name) in map(bare_name, factors):
            name += "_column"
        follows = PRIOR + outcomes[alias] if alias in outcomes else None
        factors[name] = PriorFactor(
            alias, "categorical" if kind == "categorical" else "numeric", follows=follows
        )
    for place, code in enumerate(codes):
        flag = f"CASE WHEN all_exposure IS NOT NULL THEN coalesce(has_{place}, false)::DOUBLE END"
        factors[CODE + code] = PriorFactor(flag, origin=Origin.WHOLE_PAST)
    return factors


def _exposure(years: str, past: Past) -> str:
    """Give SQL for an exposure as a factor. From dates, whole months may be off by a day.

    A model would otherwise know the year after a leap year by it, and learn that year's level.
    """
    if past.data.has_cover and not past.as_read:
        months = f"round({years} * 12)"
        is_whole = f"{months} > 0 AND abs({years} - {months} / 12) < {1 / DAYS_A_YEAR}"
        years = f"if({is_whole}, {months} / 12, {years})"
    return f"round({years}, 9)"


def _named_factors(past: Past, names: Iterable[str]) -> tuple[dict[str, PriorFactor], list[str]]:
    """The factors of these names, as a saved model has them, and the codes that they need."""
    names = list(names)
    plain = prior_factors(past, [])
    coded = [name for name in names if name.startswith(CODE) and name not in plain]
    has_codes = past.data.history and past.data.history.codes
    codes = [name.removeprefix(CODE) for name in coded if has_codes]
    factors = prior_factors(past, codes)
    for name in names:
        # Newer claims files may lack a benefit that the model knows.
        for stem, none in _outcome_factors("_", []).items():
            if name.startswith(stem) and has_benefits(past.data):
                factors.setdefault(name, none)
        if name not in factors:
            raise InputError(
                f"data.history does not make the model's factor {name!r}.{nearest(name, factors)} "
                "Give it the `columns` and `codes` that the model was fitted with."
            )
    return {name: factors[name] for name in names}, codes


def join_history(
    past: Past,
    rows: str,
    periods: Sequence[str],
    names: Iterable[str],
    drift: Mapping[str, Mapping[str, float]],
) -> tuple[str, dict[str, str]]:
    """Make a view of `rows`, whose periods these are, with the factors; and give their columns.

    `drift` has, by period, how far a trend has raised the totals. It is taken out again.
    One period is summed at a time, so that memory follows the members and not the years.
    """
    factors, codes = _named_factors(past, names)
    columns = {name: f"{past.cover}_{place}" for place, name in enumerate(factors)}
    types = {"numeric": "DOUBLE", "categorical": "VARCHAR"}
    nothing = ", ".join(f"NULL::{types[factors[name].kind]} AS {columns[name]}" for name in factors)
    parts = []
    for period in periods:
        known = past.lookback(period)
        own = f"(FROM {rows} WHERE period = {literal(period)})"
        if not known.begun:
            parts.append(f"SELECT *, {nothing} FROM {own}")
            continue
        risen = drift.get(period, {})
        values = ", ".join(f"{_level(factors[n], risen)} AS {columns[n]}" for n in factors)
        history = f"(SELECT member, {values} FROM {past.sums(known, codes)})"
        query = f"""SELECT own.*, {", ".join(columns.values())}
            FROM {own} own LEFT JOIN {history} earlier ON own.member = earlier.member"""
        parts.append(f"FROM {store_on_disk(past.connection, 'with_history', query)}")
    return view(past.connection, "with_history", " UNION ALL ".join(parts)), columns


def _level(factor: PriorFactor, risen: Mapping[str, float]) -> str:
    if factor.follows is None or factor.follows not in risen:
        return factor.sql
    return f"round(({factor.sql}) / {literal(risen[factor.follows])}, 6)"


def _outcome_factors(suffix: str, benefits: Sequence[int]) -> dict[str, PriorFactor]:
    """The last period's amounts as they are. Those of all periods are per unit of exposure,
    since totals would grow with every year that a member stays.
    """
    factors = {}
    for outcome in ("claims", "cost"):
        last, whole = (
            " + ".join(["0", *(f"coalesce({span}_{outcome}_{i}, 0)" for i in benefits)])
            for span in ("last", "all")
        )
        factors[f"{PRIOR}{outcome}{suffix}"] = PriorFactor(
            f"CASE WHEN last_exposure IS NOT NULL THEN round(({last})::DOUBLE, 6) END",
            of_benefit=bool(suffix),
            follows=f"{PRIOR}{outcome}",
        )
        factors[f"{PRIOR}mean_{outcome}{suffix}"] = PriorFactor(
            f"round(({whole}) / nullif(all_exposure, 0), 6)",
            origin=Origin.WHOLE_PAST,
            long_run=True,
            of_benefit=bool(suffix),
            follows=f"{PRIOR}mean_{outcome}",
        )
    return factors

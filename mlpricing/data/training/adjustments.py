"""What makes members' rows fit a model: their history, the price index, the shock and the cap."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import duckdb
import numpy as np
import pandas as pd

from mlpricing.config.data import DataSection
from mlpricing.config.data_parts import CapQuantile
from mlpricing.config.shock import SEPARATOR
from mlpricing.data.accounting.portfolio import Portfolio
from mlpricing.data.database import literal
from mlpricing.data.derived.claims_history import join_history
from mlpricing.data.derived.past import Past
from mlpricing.data.periods import by_period, canonical_period
from mlpricing.data.reading.table import column_names, read_frame
from mlpricing.data.training.levels import band_of
from mlpricing.data.training.rows import Rows
from mlpricing.errors import InputError, nearest
from mlpricing.scoring.factors import MISSING, Origin
from mlpricing.scoring.values.headers import Column

PriceIndex = Mapping[str, float] | str


@dataclass(frozen=True)
class Adjustments:
    """What training learned about its rows. The gate, `monitor` and `quote` apply it to theirs."""

    # The period in whose money an index states costs.
    base_period: str | None = None
    # The factors from history.
    history: Mapping[str, Origin] = field(default_factory=dict)
    # The shock's `period`, `level` and `effect`, and the factors whose levels those are.
    effects: Sequence[Mapping[str, Any]] = ()
    shock_by: Sequence[str] = ()

    def past(
        self,
        connection: duckdb.DuckDBPyConnection,
        data: DataSection,
        portfolios: Sequence[Portfolio],
        periods: Sequence[str],
    ) -> Past:
        """Gather what `periods` may know, with costs in the base period's money like all others."""

        def restated(earlier: Sequence[str]) -> str:
            return "1" if data.index is None else index_sql(data.index, earlier, self.base_period)

        return Past.of(connection, data, portfolios, periods, restated)

    def apply(
        self, rows: Rows, data: DataSection, periods: Sequence[str], past: Past | None
    ) -> "AdjustedRows":
        """Give the rows of `periods` their history, and what the index and shock make of them."""
        if past is not None:
            source, columns = join_history(past, rows.source, periods, self.history)
            rows = dataclasses.replace(rows, source=source, columns={**rows.columns, **columns})
        return AdjustedRows(rows, self, data, periods)


@dataclass(frozen=True)
class AdjustedRows:
    """Rows with their history, and the multipliers that state them in a model's terms.

    Training multiplies the outcomes by these. The gate and `monitor` leave the outcomes as they
    were, and move what is expected the other way.
    """

    rows: Rows
    adjustments: Adjustments
    data: DataSection
    periods: Sequence[str]

    @property
    def index(self) -> dict[str, float]:
        """The multiplier on cost, for each of the periods that the index knows."""
        if self.data.index is None:
            return {}
        return index_factors(self.data.index, self.periods, self.adjustments.base_period)

    @property
    def usage(self) -> str:
        """SQL for the multiplier on exposure: 1 plus the shock's effect."""
        return shock_sql(self.adjustments.effects, self.adjustments.shock_by, self.data, self.rows)


def index_factors(index: PriceIndex, periods: Sequence[str], base: str | None) -> dict[str, float]:
    """Give the multiplier to the base period's money, for those of `periods` that the index has."""
    values = _index_values(index, periods)
    _require_values(values, [base])
    return {period: values[base] / values[period] for period in periods if period in values}


def index_sql(index: PriceIndex, periods: Sequence[str], base: str | None) -> str:
    """Give the multiplier that restates a row's cost. The index must have all of `periods`."""
    _require_values(_index_values(index, periods), [*periods, base])
    return by_period(index_factors(index, periods, base))


def _index_values(index: PriceIndex, periods: Sequence[str]) -> dict[str | None, float]:
    if isinstance(index, str):
        given = _index_table(index)
    else:
        given = [(canonical_period(at, "data.index", periods), own) for at, own in index.items()]
    values: dict[str | None, float] = {}
    for period, value in given:
        if values.setdefault(period, value) != value:
            raise InputError(f"data.index has two values for {period}")
    return values


def _require_values(values: Mapping[str | None, float], periods: Sequence[str | None]) -> None:
    if lacking := [period for period in dict.fromkeys(periods) if period not in values]:
        raise InputError(f"data.index has no value for {', '.join(map(str, lacking))}")


def _index_table(path: str) -> list[tuple[str, float]]:
    names = column_names(path, key="data.index")
    if len(names) != 2:
        raise InputError(f"data.index: {path} must have two columns: the period, then the index")
    columns = {"period": Column(names[0], "period"), "value": Column(names[1], "number")}
    table = read_frame(path, columns, key="data.index")
    for row in table[table["period"].isna() | ~(table["value"] > 0)]["source_row"]:
        raise InputError(f"data.index: {path}, row {row} needs a period and a positive index")
    return list(zip(table["period"], table["value"].tolist(), strict=True))


def cap_sql(cap: float | CapQuantile, training: Rows) -> tuple[list[str], dict[str, float]]:
    """Give each benefit's capped cost, and its cap. A quantile is of positive training costs."""
    caps = {}
    for i, benefit in enumerate(training.benefits):
        if isinstance(cap, CapQuantile):
            caps[benefit] = _quantile(training, f"cost_{i}", cap.quantile)
        else:
            caps[benefit] = float(cap)
    return [f"least(cost_{i}, {literal(at)})" for i, at in enumerate(caps.values())], caps


def _quantile(rows: Rows, cost: str, share: float) -> float:
    """Take a quantile of the positive costs. A weight counts as that many repeated rows."""
    if not rows.weighted:
        return float(rows.one(f"quantile_cont({cost}, {share}) FILTER ({cost} > 0)")[0] or 0.0)
    found = rows.where(f"{cost} > 0").sums({"weight": "1"}, {"cost": cost})
    if found.empty:
        return 0.0
    repeats = (found["weight"] / min(1.0, found["weight"].min())).cumsum().to_numpy()
    place, beyond = divmod(share * (repeats[-1] - 1), 1)
    ends = np.minimum(np.searchsorted(repeats, [place, place + 1], side="right"), len(found) - 1)
    low, high = found["cost"].to_numpy()[ends]
    return float(low + beyond * (high - low))


def effect_rows(effects: pd.DataFrame) -> list[dict[str, Any]]:
    """Turn a shock's table into the `effects` of `Adjustments`."""
    return [
        {"period": period, "level": None if pd.isna(level) else level, "effect": float(effect)}
        for period, level, effect in effects[["period", "level", "effect"]].itertuples(index=False)
    ]


def shock_sql(
    effects: Sequence[Mapping[str, Any]], by: Sequence[str], data: DataSection, rows: Rows
) -> str:
    """Give 1 + f for a row. An effect has a `level` of the factors `by`, or None for all."""
    if not effects:
        return "1"
    level = level_sql(by, data, rows)
    cases = []
    for period in sorted({own["period"] for own in effects}):
        in_period = f"period = {literal(period)}"
        given = [(own["level"], own["effect"]) for own in effects if own["period"] == period]
        named = {name: effect for name, effect in given if name is not None}
        for name, effect in named.items():
            test = f"{in_period} AND {level} = {literal(name)}"
            cases.append(f"WHEN {test} THEN {literal(1.0 + effect)}")
        if for_all := [effect for name, effect in given if name is None]:
            cases.append(f"WHEN {in_period} THEN {literal(1.0 + for_all[0])}")
            continue
        present = rows.where(in_period).distinct(level)
        if lacking := sorted(present - set(named)):
            raise InputError(
                f"shock: {SEPARATOR.join(by)} {lacking[0]!r} has no effect for {period}."
                f"{nearest(lacking[0], set(named) - present)}"
            )
    return f"(CASE {' '.join(cases)} ELSE 1 END)"


def level_sql(names: Sequence[str], data: DataSection, rows: Rows) -> str:
    """Give a row's level of these factors together, as a shock's effects name it."""
    levels = []
    for name in names:
        if name not in data.variables or data.variables[name].kind == "numeric":
            hint = nearest(name, data.factors)
            raise InputError(f"shock.by: {name!r} is no categorical or banded factor.{hint}")
        bands = data.variables[name].bands
        level = band_of(rows.columns[name], bands) if bands else rows.columns[name]
        levels.append(f"coalesce({level}, {literal(MISSING)})")
    return f"({f' || {literal(SEPARATOR)} || '.join(levels)})" if levels else "NULL"


def described(adjustments: Mapping[str, Mapping[str, Any]]) -> list[str]:
    """Write a sentence or two for each of data_summary.json's adjustments."""
    sentences = []
    if unpaid := adjustments.get("completion"):
        sentences.append(
            f"Claims not paid by {unpaid['as_of']} add {unpaid['cost']:,.2f} to the cost, with a "
            f"standard error of {unpaid['std_error']:,.2f}."
        )
    if weight := adjustments.get("weight"):
        sentences.append(
            f"Weighted, the rows stand for an exposure of {weight['exposure']:,.2f} and a cost of "
            f"{weight['cost']:,.2f}. They tell as much as {weight['effective_members']:,.0f} "
            "members of equal weight."
        )
    if history := adjustments.get("history"):
        sentence = (
            f"History makes {len(history['factors'])} factors, and {history['renewing_rows']:,} "
            "training rows have one."
        )
        if history["hidden_rows"]:
            sentence += (
                f" Since hardly any member is new, {history['hidden_rows']:,} of them are fitted "
                "without it, to learn what a new member costs."
            )
        sentences.append(sentence)
    if index := adjustments.get("index"):
        base, change = index["base_period"], index["cost"]
        sentences.append(f"Restating costs to {base} changes them by {change:+,.2f}.")
    if cap := adjustments.get("cap"):
        caps = ", ".join(f"{benefit} {at:,.2f}" for benefit, at in cap["at"].items())
        sentences.append(
            f"The cap ({caps}) takes {abs(cap['cost']):,.2f} off {cap['rows']:,} rows in the "
            "fit. That of the training rows comes back as a flat loading."
        )
    return sentences

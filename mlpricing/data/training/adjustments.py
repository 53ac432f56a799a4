"""The price index, the cap and the shock, each as SQL on the rows; and all of them in words."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mlpricing.config.data import DataSection
from mlpricing.config.data_parts import CapQuantile
from mlpricing.config.shock import SEPARATOR
from mlpricing.data.database import literal
from mlpricing.data.periods import canonical_period
from mlpricing.data.reading.table import column_names, read_frame
from mlpricing.data.training.levels import band_of
from mlpricing.data.training.rows import Rows
from mlpricing.errors import InputError, nearest
from mlpricing.scoring.factors import MISSING
from mlpricing.scoring.values.headers import Column


def index_sql(index: Mapping[str, float] | str, periods: Sequence[str], base: str | None) -> str:
    """The multiplier that restates a row's cost to the base period."""
    if isinstance(index, str):
        given = _index_table(index)
    else:
        given = [
            (canonical_period(period, "data.index", periods), at) for period, at in index.items()
        ]
    values: dict[str | None, float] = {}
    for period, value in given:
        if values.setdefault(period, value) != value:
            raise InputError(f"data.index has two values for {period}")
    if lacking := [period for period in dict.fromkeys([*periods, base]) if period not in values]:
        raise InputError(f"data.index has no value for {', '.join(map(str, lacking))}")
    cases = (f"WHEN {literal(at)} THEN {literal(values[base] / values[at])}" for at in periods)
    return f"(CASE period {' '.join(cases)} END)"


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
    """Each benefit's capped cost, and its cap. A quantile is of the positive training costs."""
    caps = {}
    for i, benefit in enumerate(training.benefits):
        if isinstance(cap, CapQuantile):
            caps[benefit] = _quantile(training, f"cost_{i}", cap.quantile)
        else:
            caps[benefit] = float(cap)
    return [f"least(cost_{i}, {literal(at)})" for i, at in enumerate(caps.values())], caps


def _quantile(rows: Rows, cost: str, share: float) -> float:
    """Of the positive costs. A weight counts as that many repeated rows."""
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


def shock_sql(
    effects: pd.DataFrame, by: str | Sequence[str] | None, data: DataSection, rows: Rows
) -> str:
    """1 + f for a row. `effects` has `period`, `effect`, and a `level` of `by` or None for all."""
    names = [by] if isinstance(by, str) else list(by or ())
    level, by = level_sql(names, data, rows), SEPARATOR.join(names)
    cases = []
    for period, own in effects.groupby("period"):
        named = own[own["level"].notna()]
        for_all = own[own["level"].isna()]["effect"].tolist()
        present = rows.where(f"period = {literal(period)}").distinct(level)
        if not for_all and (lacking := sorted(set(present) - set(named["level"]))):
            raise InputError(
                f"shock: {by} {lacking[0]!r} has no effect for {period}."
                f"{nearest(lacking[0], set(named['level']) - set(present))}"
            )
        tests = [f" AND {level} = {literal(name)}" for name in named["level"]] + [""] * len(for_all)
        for test, effect in zip(tests, [*named["effect"], *for_all], strict=True):
            cases.append(f"WHEN period = {literal(period)}{test} THEN {literal(1.0 + effect)}")
    return f"(CASE {' '.join(cases)} ELSE 1 END)" if cases else "1"


def level_sql(names: Sequence[str], data: DataSection, rows: Rows) -> str:
    """A row's level of these factors together, as a shock's effects name it."""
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
    """A sentence or two for each of data_summary.json's adjustments."""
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
        hidden = (
            f" Since hardly any member is new, {history['hidden_rows']:,} of them are fitted "
            "without it, to learn what a new member costs."
        )
        sentences.append(
            f"History makes {len(history['factors'])} factors, and {history['renewing_rows']:,} "
            f"training rows have one.{hidden * bool(history['hidden_rows'])}"
        )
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

"""The price index, the cap and the shock, each as SQL on the rows."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from mlpricing.config.data import DataSection
from mlpricing.config.data_parts import CapQuantile
from mlpricing.data.database import literal
from mlpricing.data.reading.dates import period_text
from mlpricing.data.reading.table import column_names, read_frame
from mlpricing.data.training.rows import Rows, bin_of
from mlpricing.errors import InputError, nearest
from mlpricing.scoring.factors import MISSING, band_labels
from mlpricing.scoring.headers import Column


def canonical_period(text: str, key: str) -> str:
    if (period := period_text(text)) is None:
        raise InputError(f"{key}: {text!r} is not a period, such as 2021, 2021-Q1 or 2021-03")
    return period


def index_sql(index: Mapping[str, float] | str, periods: Sequence[str], base: str | None) -> str:
    """The multiplier that restates a row's cost to the base period."""
    if isinstance(index, str):
        given = _index_table(index)
    else:
        given = [(canonical_period(period, "data.index"), at) for period, at in index.items()]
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


def shock_sql(effects: pd.DataFrame, by: str | None, data: DataSection, rows: Rows) -> str:
    """1 + f for a row. `effects` has `period`, `effect`, and a `level` of `by` or None for all."""
    level = "NULL"
    if by is not None:
        if by not in data.variables or data.variables[by].kind == "numeric":
            raise InputError(
                f"shock.by: {by!r} is no categorical or banded factor.{nearest(by, data.factors)}"
            )
        level = rows.columns[by]
        if bands := data.variables[by].bands:
            labels = ", ".join(map(literal, band_labels(bands)))
            level = f"[{labels}][{bin_of(level, bands[1:], range(1, len(bands) + 1))}]"
        level = f"coalesce({level}, {literal(MISSING)})"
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

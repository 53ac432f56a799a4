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
from mlpricing.data.accounting.problems import some
from mlpricing.data.database import literal
from mlpricing.data.derived.claims_history import join_history
from mlpricing.data.derived.codes import Groups
from mlpricing.data.derived.drift import HistoryDrift
from mlpricing.data.derived.past import Past, PastFiles, PastRules
from mlpricing.data.periods import by_period, canonical_period
from mlpricing.data.reading.table import column_names, read_frame
from mlpricing.data.training.levels import band_of
from mlpricing.data.training.rows import Rows
from mlpricing.errors import InputError, nearest
from mlpricing.scoring.derivations import History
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
    # The user's grouping of codes, and the trend that is taken out of later periods' history.
    code_groups: Groups | None = None
    drift: HistoryDrift | None = None
    # Whether history is built as release 0.2 built it, for a model that learned from that.
    as_read: bool = False

    @classmethod
    def saved(cls, history: History) -> "Adjustments":
        """Read those that were saved with a model's history."""
        own = history.settings.get("adjustments")
        if own is None:
            return cls(history.settings.get("base_period"), history.outputs, as_read=True)
        drift = own["drift"] and HistoryDrift(**own["drift"])
        return cls(history=history.outputs, **(own | {"drift": drift}))

    def as_json(self) -> dict[str, Any]:
        """Give what `saved` reads, besides the factors."""
        return {name: own for name, own in dataclasses.asdict(self).items() if name != "history"}

    def past(
        self,
        connection: duckdb.DuckDBPyConnection,
        files: Sequence[PastFiles],
        periods: Sequence[str],
    ) -> Past:
        """Gather what `periods` may know, restated by the index and the shock as outcomes are."""
        data = files[0].data

        def index(earlier: Sequence[str]) -> str:
            return "1" if data.index is None else index_sql(data.index, earlier, self.base_period)

        def usage(columns: Mapping[str, str]) -> str:
            has_levels = all(name in columns for name in self.shock_by)
            level = level_sql(self.shock_by, data, columns) if has_levels else "NULL"
            return "1" if self.as_read else _usage_sql(self.effects, level)

        rules = PastRules(index, usage, self.code_groups, self.as_read)
        return Past.of(connection, files, periods, rules)

    def apply(
        self, rows: Rows, data: DataSection, periods: Sequence[str], past: Past | None
    ) -> "AdjustedRows":
        """Give the rows of `periods` their history, and what the index and shock make of them."""
        if past is not None:
            drift = {period: self.drift.of(period) for period in periods} if self.drift else {}
            source, columns = join_history(past, rows.source, periods, self.history, drift)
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
    values = index_values(index, periods)
    _require_values(values, [base])
    return {period: values[str(base)] / values[period] for period in periods if period in values}


def index_sql(index: PriceIndex, periods: Sequence[str], base: str | None) -> str:
    """Give the multiplier that restates a row's cost. The index must have all of `periods`."""
    _require_values(index_values(index, periods), [*periods, base])
    return by_period(index_factors(index, periods, base))


def index_values(index: PriceIndex, periods: Sequence[str]) -> dict[str, float]:
    """Read the index, with its periods spelt as `periods` are."""
    if isinstance(index, str):
        given = _index_table(index)
    else:
        given = [(canonical_period(at, "data.index", periods), own) for at, own in index.items()]
    values: dict[str, float] = {}
    for period, value in given:
        if values.setdefault(period, value) != value:
            raise InputError(f"data.index has two values for {period}")
    return values


def _require_values(values: Mapping[str, float], periods: Sequence[str | None]) -> None:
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
    """Take a quantile of the positive costs. The least weight counts as one repeated row."""
    if not rows.weighted:
        return float(rows.one(f"quantile_cont({cost}, {share}) FILTER ({cost} > 0)")[0] or 0.0)
    found = rows.where(f"{cost} > 0").sums({"weight": "1"}, {"cost": cost})
    if found.empty:
        return 0.0
    repeats = (found["weight"] / found["weight"].min()).cumsum().to_numpy()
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
    level = level_sql(by, data, rows.columns)
    for period, named in _by_level(effects).items():
        if None in named:
            continue
        present = rows.where(f"period = {literal(period)}").distinct(level)
        if lacking := sorted(present - set(named)):
            raise InputError(
                f"shock: {SEPARATOR.join(by)} {lacking[0]!r} has no effect for {period}."
                f"{nearest(lacking[0], set(named) - present)}"
            )
    return _usage_sql(effects, level)


def _usage_sql(effects: Sequence[Mapping[str, Any]], level: str) -> str:
    """A level without an effect, as one that `where` leaves out, takes the mean of the others."""
    cases = []
    for period, named in _by_level(effects).items():
        when = f"WHEN period = {literal(period)}"
        for name, effect in named.items():
            if name is not None:
                cases.append(f"{when} AND {level} = {literal(name)} THEN {literal(1.0 + effect)}")
        others = named.get(None, sum(named.values()) / len(named))
        cases.append(f"{when} THEN {literal(1.0 + others)}")
    return f"(CASE {' '.join(cases)} ELSE 1 END)" if cases else "1"


def _by_level(effects: Sequence[Mapping[str, Any]]) -> dict[str, dict[Any, float]]:
    found: dict[str, dict[Any, float]] = {}
    for own in effects:
        found.setdefault(own["period"], {})[own["level"]] = own["effect"]
    return found


def level_sql(names: Sequence[str], data: DataSection, columns: Mapping[str, str]) -> str:
    """Give a row's level of these factors together, as a shock's effects name it."""
    levels = []
    for name in names:
        if name not in data.variables or data.variables[name].kind == "numeric":
            hint = nearest(name, data.factors)
            raise InputError(f"shock.by: {name!r} is no categorical or banded factor.{hint}")
        bands = data.variables[name].bands
        level = band_of(columns[name], bands) if bands else columns[name]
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
        for name, day in unpaid.get("earlier_ends", {}).items():
            sentences.append(f"The claims of {name} are completed from their own last day, {day}.")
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
        if rare := history.get("rare_groups"):
            sentence += f" Too few members have a code of {some(rare)} to make a factor of it."
        sentences.append(sentence)
        for period, risen in history.get("drift", {}).items():
            moved = ", ".join(f"{name} by {ratio - 1:+.1%}" for name, ratio in risen.items())
            sentences.append(
                f"Since the base period, the history of {period} has moved with the trend: "
                f"{moved}. That is taken out of it, so that the trend counts once."
            )
    if index := adjustments.get("index"):
        base, change = index["base_period"], index["cost"]
        sentences.append(f"Restating costs to {base} changes them by {change:+,.2f}.")
    if cap := adjustments.get("cap"):
        caps = ", ".join(f"{benefit} {at:,.2f}" for benefit, at in cap["at"].items())
        taken = "the excess off a few members"
        if cap["cost"] is not None:
            taken = f"{abs(cap['cost']):,.2f} off {cap['rows']:,} rows"
        sentences.append(
            f"The cap ({caps}) takes {taken} in the fit. That of the training rows comes back as a "
            "flat loading."
        )
    return sentences

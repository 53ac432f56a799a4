"""A member's history as factors: chosen on the training rows, and found for a quote."""

import dataclasses
from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

import duckdb
import pandas as pd

from mlpricing import limits
from mlpricing.config.data import DataSection
from mlpricing.config.data_parts import Benefit, FactorSpec, listed
from mlpricing.config.history import HistorySection
from mlpricing.config.pricing import PricingExperiment, ShockCorrection
from mlpricing.data.accounting.portfolio import refuse_excess
from mlpricing.data.accounting.sources import ColumnList
from mlpricing.data.database import literal, store
from mlpricing.data.derived.claims_history import (
    LAST_EXPOSURE,
    TOTAL_EXPOSURE,
    prior_factors,
)
from mlpricing.data.derived.drift import measure_drift
from mlpricing.data.derived.history_columns import load_with_history
from mlpricing.data.derived.lookback import lookback
from mlpricing.data.derived.past import Past, PastFiles
from mlpricing.data.derived.reach import shortfall
from mlpricing.data.derived.triangles import alike_rows
from mlpricing.data.periods import (
    DAYS_A_YEAR,
    canonical_period,
    in_time_order,
    next_period,
    period_shape,
    period_span,
    period_spans,
)
from mlpricing.data.training.adjustments import Adjustments, PriceIndex, index_values
from mlpricing.data.training.code_choice import choose_codes, members_by_code
from mlpricing.data.training.rows import Rows
from mlpricing.errors import InputError, UnusableRows
from mlpricing.progress import say, warn
from mlpricing.scoring.derivations import History
from mlpricing.scoring.factors import Origin
from mlpricing.scoring.values.headers import Column, bare_name

# With fewer new members than both of these, the models could not learn what one costs.
_FEW_NEW_SHARE = 0.02
_FEW_NEW_ROWS = 500
# So many rows then stand for new members, as far as these shares of all rows allow.
_HIDDEN_ROWS = 1000
_LEAST_HIDDEN_SHARE = 0.005
_MOST_HIDDEN_SHARE = 0.05
_PERIOD = "history_period"
# The keys of `data` that say what a claim and its cost are.
_DEFINITIONS = ("claims", "cost", "benefits", "count")


def possible_history(
    past: Past,
    rows: Rows,
    experiment: PricingExperiment,
    history: HistorySection,
    training_periods: Sequence[str],
) -> dict[str, Origin]:
    """Name the factors that the past can give the training rows among the split `rows`."""
    codes: list[str] = []
    if history.codes:
        training = rows.where("NOT is_test")
        members = members_by_code(past, training, training_periods)
        codes = [code for code, count in members.items() if count >= experiment.min_members]
        if not codes and any(past.lookback(period).begun for period in training_periods):
            what = "group" if history.codes.groups else "code"
            warn(
                f"data.history.codes: no {what} is had by {experiment.min_members} members before "
                "one of their training rows, so none is a factor."
            )
        if not history.codes.groups:
            codes = choose_codes(past, training, training_periods, codes, history.codes.top)
    known = [past.lookback(period) for period in training_periods]
    long_run = any(period != own.last for own in known for period in own.begun)
    by_benefit = history.by_benefit and len(past.benefits) > 1
    names = {
        name: factor.origin
        for name, factor in prior_factors(past, sorted(codes)).items()
        if factor.long_run <= long_run and factor.of_benefit <= by_benefit
    }
    for name in (*experiment.data.variables, *experiment.data.derive):
        if bare_name(name) in map(bare_name, names):
            raise InputError(f"data.history makes a factor {name!r} too: rename the column.")
    if len(names) + len(experiment.data.variables) > limits.FACTORS:
        raise InputError(
            f"data.history makes {len(names)} factors, and the limit for all is "
            f"{limits.FACTORS}. Set by_benefit: false, lower codes.top, or make fewer groups."
        )
    return names


def history_to_fit(rows: Rows, names: Collection[str], seed: int) -> tuple[Rows, dict[str, Any]]:
    """Keep the factors `names` of which the training rows know something, and give the figures."""
    counts = ", ".join(f"count({rows.columns[name]})" for name in names)
    size, *given = rows.where("NOT is_test").one(f"count(*), {counts}")
    known = dict(zip(names, given, strict=True))
    renewing = known.get(_past_exposure(names))
    if not renewing:
        raise UnusableRows(
            "data.history: no training row's member has an earlier period, beyond any lag. It "
            "needs the same ids in at least two periods; those that data.where leaves out count "
            "too."
        )
    if empty := [name for name in names if not known[name]]:
        warn(
            f"data.history: left out, as empty on every training row: {', '.join(empty)}. A row's "
            "`columns` are known only once its period and its cover have ended."
        )
    columns = {name: column for name, column in rows.columns.items() if name not in empty}
    rows = dataclasses.replace(rows, columns=columns)
    kept = [name for name in names if known[name]]
    rows, hidden = _with_new_members(rows, [columns[name] for name in kept], size, renewing, seed)
    return rows, {"factors": kept, "renewing_rows": renewing, "hidden_rows": hidden}


def periods_with_history(rows: Rows, names: Collection[str]) -> list[str]:
    """List the periods in which some of the `rows` have a history, whose factors are `names`."""
    name = _past_exposure(names)
    if name not in names:
        return []
    return sorted(rows.where(f"{rows.columns[name]} IS NOT NULL").distinct("period"))


def _past_exposure(names: Collection[str]) -> str:
    """Name the factor that is filled for every member who has a history."""
    return TOTAL_EXPOSURE if TOTAL_EXPOSURE in names else LAST_EXPOSURE


def _with_new_members(
    rows: Rows, columns: Iterable[str], size: int, renewing: int, seed: int
) -> tuple[Rows, int]:
    """Where hardly a training row is new, let a seeded few lose their history to stand for such."""
    if size - renewing >= min(_FEW_NEW_SHARE * size, _FEW_NEW_ROWS):
        return rows, 0
    share = min(max(_HIDDEN_ROWS / size, _LEAST_HIDDEN_SHARE), _MOST_HIDDEN_SHARE)
    hidden = f"(NOT is_test AND {rows.draw(seed, 5)} < {share})"
    emptied = ", ".join(f"CASE WHEN NOT {hidden} THEN {name} END AS {name}" for name in columns)
    source = f"(SELECT * REPLACE ({emptied}) FROM {rows.source})"
    return dataclasses.replace(rows, source=source), rows.one(f"count(*) FILTER {hidden}")[0]


def with_drift(
    applied: Adjustments,
    files: PastFiles,
    connection: duckdb.DuckDBPyConnection,
    fitted: Sequence[str],
) -> Adjustments:
    """Learn how far history has moved since the base period, for the years after those `fitted`."""
    data = files.data
    assert data.history
    periods = in_time_order(files.portfolio.all_periods)
    span = (period_spans(periods, data.year_starts) or {}).get(fitted[-1]) or period_span(
        fitted[-1]
    )
    # From one month or quarter to the next, the season outweighs the trend.
    if span and (span[1] - span[0]).days < int(DAYS_A_YEAR):
        return applied
    for _ in range(1 + data.history.lag.periods):
        periods.append(next_period(periods))
    later = periods[periods.index(fitted[-1]) + 1 :]
    if data.index is not None:
        indexed = index_values(data.index, periods)
        known = files.portfolio.all_periods
        later = [at for at in later if indexed.keys() >= set(lookback(at, known, data).begun)]
    plain = data.history.model_copy(update={"columns": {}, "codes": None})
    totals = PastFiles(data.model_copy(update={"history": plain}), files.portfolio)
    past = applied.past(connection, [totals], [*fitted, *later])
    with_history = [period for period in fitted if past.lookback(period).last]
    if not with_history:
        return applied
    base = applied.base_period if applied.base_period in with_history else with_history[-1]
    drift = measure_drift(past, str(base), fitted[-1], later, alike_rows(data, files.portfolio))
    return dataclasses.replace(applied, drift=drift)


def history_settings(
    experiment: PricingExperiment, applied: Adjustments, past: Past, last_period: str
) -> dict[str, Any]:
    """Give what a model saves, so that a quote builds its history as training did."""
    data = experiment.data
    assert data.history
    codes = data.history.codes
    section = data.history.model_dump(mode="json", exclude={"codes"})
    section["columns"] = dict(zip(data.history.columns, past.kinds.values(), strict=True))
    section["codes"] = codes and codes.model_dump(mode="json", include={"column", "length"})
    definitions = data.model_dump(mode="json", include=set(_DEFINITIONS))
    return {
        "base_period": applied.base_period,
        "last_period": last_period,
        "target": experiment.premium and experiment.premium.target_period,
        "history": section,
        "codes_apart": bool(codes and codes.path is not None),
        "index": data.index and index_values(data.index, past.periods),
        "definitions": definitions,
        "line_costs": [listed(file.cost) for file in data.claims_files],
        "shock_factors": {
            name: data.variables[name].model_dump(mode="json")
            for name in applied.shock_by
            if name in data.read_variables
        },
        "adjustments": applied.as_json(),
    }


def _as_fitted(data: DataSection, settings: Mapping[str, Any]) -> DataSection:
    """Give `data`, which says where the files are, the model's own history, index and shock."""
    assert data.history
    saved = settings.get("history")
    history = HistorySection.model_validate(saved) if isinstance(saved, Mapping) else data.history
    if history.codes and settings.get("codes_apart"):
        if not data.history.codes or data.history.codes.path is None:
            raise InputError("--history: the model takes its codes from data.history.codes.path")
        own = {"column": history.codes.column, "length": history.codes.length}
        history = history.model_copy(update={"codes": data.history.codes.model_copy(update=own)})
    elif (history.codes or history.lag.months) and not data.claims_files:
        raise InputError("--history: the model's history needs the lines of data.claims_file")
    factors = {
        name: FactorSpec.model_validate(spec)
        for name, spec in settings.get("shock_factors", {}).items()
    }
    index = _own_index(data.index, settings)
    changes = {"history": history, "index": index, "factors": data.factors | factors}
    return data.model_copy(update=changes)


def _own_index(given: PriceIndex | None, settings: Mapping[str, Any]) -> PriceIndex | None:
    """Take the model's index, and from the experiment's the periods that came since."""
    own = settings.get("index")
    base = settings.get("base_period")
    if own is None or "adjustments" not in settings:
        if own and base is None:
            raise InputError(
                "--history: the model has data.index, and does not say in which period's money it "
                "wants earlier costs. Use the whole folder of the model."
            )
        return own and (given or own)
    later = index_values(given, list(own)) if given else {}
    if base not in later:
        return own
    return {period: value * own[base] / later[base] for period, value in later.items()} | own


def _with_later_shock(
    saved: Adjustments, shock: ShockCorrection | None, last: str | None, periods: Sequence[str]
) -> Adjustments:
    """Add the effects that the experiment states for periods after the model's `last`."""
    if not (shock and shock.effects and last):
        return saved
    if saved.shock_by and shock.factors and list(saved.shock_by) != shock.factors:
        raise InputError(f"--history: the model's shock is by {', '.join(saved.shock_by)}")
    effects = list(saved.effects)
    known = {last, *(own["period"] for own in effects)}
    for text, given in shock.effects.items():
        period = canonical_period(text, "shock.effects", periods)
        if period not in known and in_time_order([period, last])[0] == last:
            levels = given.items() if isinstance(given, Mapping) else [(None, given)]
            effects += [{"period": period, "level": level, "effect": f} for level, f in levels]
    return dataclasses.replace(saved, effects=effects, shock_by=saved.shock_by or shock.factors)


def _read_as_fitted(
    connection: duckdb.DuckDBPyConnection, data: DataSection, settings: Mapping[str, Any]
) -> PastFiles:
    """Count claims and cost as the model did, if the files have those columns."""
    changes: dict[str, Any] = {}
    own = settings.get("definitions")
    if own and bool(own["cost"] or own["benefits"]) == bool(data.outcome_columns):
        if own != data.model_dump(mode="json", include=set(_DEFINITIONS)):
            benefits = {name: Benefit(**each) for name, each in (own["benefits"] or {}).items()}
            changes = {"count": own["count"], "benefits": benefits or None}
            changes |= {key: own[key] and tuple(listed(own[key])) for key in ("claims", "cost")}
        costs = [tuple(names) for names in settings["line_costs"]]
        given = [listed(file.cost) for file in data.claims_files]
        if costs != given and len(costs) == len(given):
            pairs = zip(data.claims_files, costs, strict=True)
            changes["claims_file"] = tuple(file.model_copy(update={"cost": c}) for file, c in pairs)
    if changes:
        try:
            defined = data.model_copy(update=changes)
            return PastFiles(defined, load_with_history(connection, defined))
        except InputError as error:
            warn(
                "--history: the experiment counts claims or cost otherwise than the model did, and "
                f"prices are right only if both agree. As the model did, {error}"
            )
    return PastFiles(data, load_with_history(connection, data))


class QuotedHistory:
    """Gives batch after batch of members the factors `names`, which are a model's inputs.

    Read `columns` from the members, pass them to `factors`, and end with `report`.
    """

    def __init__(
        self,
        connection: duckdb.DuckDBPyConnection,
        data: DataSection,
        names: Iterable[str],
        settings: Mapping[str, Any],
        shock: ShockCorrection | None = None,
    ) -> None:
        """`settings` are those that training saved. `data` and `shock` are the experiment's."""
        if not data.history:
            raise InputError("--history: the experiment has no data.history")
        self.names = list(names)
        if not self.names:
            raise InputError("--history: the model has no factor from history, so leave it out")
        # The total exposure tells who has a history.
        wanted = dict.fromkeys([*self.names, TOTAL_EXPOSURE], Origin.RECENT_PAST)
        saved = Adjustments.saved(History(wanted, settings))
        self._target = settings.get("target")
        self._connection = connection
        self._files = _read_as_fitted(connection, _as_fitted(data, settings), settings)
        self._data = self._files.data
        self._portfolio = self._files.portfolio
        refuse_excess(self._portfolio.summary, data)
        periods = self._portfolio.all_periods
        self._adjustments = _with_later_shock(saved, shock, settings.get("last_period"), periods)
        self._ids = ColumnList("history_member", data.member)
        period = Column(str(data.period), "period", required=False)
        self.columns: dict[str, Column] = self._ids.columns("text") | {_PERIOD: period}
        self._tables: dict[str, str] = {}
        self._rows = self._found = 0

    def factors(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """By name, an array for each factor. `values` has the columns by alias."""
        given = pd.DataFrame({alias: pd.array(values[alias], "string") for alias in self.columns})
        known = self._portfolio.all_periods
        codes, stated = pd.factorize(given[_PERIOD])
        periods = [canonical_period(text, "--history", known) for text in stated]
        if (codes < 0).any() or not periods:
            periods.append(self._usual_period)
        given[_PERIOD] = pd.array(periods, "string").take(codes)
        history = " UNION ALL ".join(f"FROM {self._table(each)}" for each in set(periods))
        self._connection.register("quoted", given.assign(place=range(len(given))))
        found = self._connection.execute(
            f"""SELECT own.* FROM quoted LEFT JOIN ({history}) own
                ON own.member = {self._ids.as_key()} AND own.period = {_PERIOD} ORDER BY place"""
        ).df()
        self._connection.unregister("quoted")
        self._rows += len(found)
        self._found += int(found["member"].notna().sum())
        return {name: found[f"value_{place}"].array for place, name in enumerate(self.names)}

    def report(self) -> None:
        periods = ", ".join(sorted(self._tables))
        new = self._rows - self._found
        say(f"History before {periods}: {self._found:,} rows have one, and {new:,} are new")
        if new > 1 and not self._found:
            warn(
                "--history: none of the members is in the experiment's earlier periods, so all are "
                "priced as new. See that both spell ids alike: 007 is not 7."
            )

    @cached_property
    def _usual_period(self) -> str:
        """The period of a row that names none: the model's target, or else the files' next one."""
        known = self._portfolio.all_periods
        period = next_period(known)
        target = self._target and canonical_period(
            str(self._target), "premium.target_period", known
        )
        if not target or target == period or period_shape(target) != period_shape(period):
            return period
        if not self._adjustments.as_read:
            if lookback(target, known, self._data).last:
                return target
            while lookback(further := next_period([*known, period]), known, self._data).last:
                period = further
        warn(
            f"--history: the model's prices are for {target}, but its members' history is that "
            f"before {period}, so members differ more than they should. Add the later files and "
            f"a column {self._data.period!r}, or fit with data.history.lag."
        )
        return period

    def _table(self, period: str) -> str:
        if period not in self._tables:
            known = self._portfolio.all_periods
            if period_shape(period) != period_shape(known[-1]):
                raise InputError(
                    f"column {self._data.period!r}: {period} is no period such as {known[-1]}"
                )
            connection = self._connection
            past = self._adjustments.past(connection, [self._files], [period])
            if doubt := shortfall(past, period):
                warn(f"--history: {doubt}")
            members = f"(SELECT DISTINCT member, {literal(period)} AS period FROM {past.cover})"
            rows = Rows(connection, members, {}, ())
            rows = self._adjustments.apply(rows, self._data, [period], past).rows
            values = [f"{rows.columns[name]} AS value_{i}" for i, name in enumerate(self.names)]
            query = f"""SELECT member, period, {", ".join(values)} FROM {rows.source}
                WHERE {rows.columns[TOTAL_EXPOSURE]} IS NOT NULL"""
            self._tables[period] = store(connection, "quoted_history", query)[0]
        return self._tables[period]

"""Finding the rows that a model was not fitted on.

MLflow holds no member's row. So a model's data is read again, and trusted only if its fingerprint
is the one that was saved with the model. Where it has changed, the model's own rule for the split
still tells which members it held out.
"""

from dataclasses import dataclass, field, replace

import duckdb

from mlpricing.config.base import FRAME_PLACEHOLDER
from mlpricing.config.data import DataSection
from mlpricing.config.pricing import PricingExperiment
from mlpricing.data.accounting.portfolio import Portfolio
from mlpricing.data.database import literal
from mlpricing.data.periods import period_shape
from mlpricing.data.training.loading import read_portfolio
from mlpricing.data.training.rows import Rows
from mlpricing.data.training.splitting import split_rows
from mlpricing.errors import InputError
from mlpricing.evaluation.training_record import row_fingerprint, split_fingerprint
from mlpricing.production.new_rows import NewRows
from mlpricing.production.observed_rows import ObservedRows
from mlpricing.production.stored_model import StoredModel
from mlpricing.progress import warn
from mlpricing.scoring.values.headers import bare_name

# A file repeats fitted rows when more than this share of its rows with cost are among them.
# Without ids, two members with a fixed fee are often alike by chance.
_REPEATED_WITH_IDS = 0.01
_REPEATED_WITHOUT_IDS = 0.5


@dataclass(frozen=True)
class UntrainedRows:
    """`sql` marks the rows, which it names `here`. `reason` says why others are not among them."""

    sql: str
    reason: str = ""
    verified: bool = True
    # Whether the rows in hand are just the model's own data.
    are_its_own: bool = False


@dataclass(frozen=True)
class UntrainedRowFinder:
    observed: ObservedRows
    _read: dict[str, Portfolio] = field(default_factory=dict)

    def unfitted(self, stored: StoredModel, here: Rows) -> UntrainedRows:
        """Which of the observed rows, `here`, the model was not fitted on."""
        everything = stored.record.fitted_on_test_rows
        reason = f"{stored.title} was fitted on "
        reason += "all of its rows (refit: true)" if everything else "its training rows"
        if same := self._fitted_rows(stored, self.observed.here):
            sql = _not_among(same[1], self._identity(same[0], True))
            return UntrainedRows(sql, reason, are_its_own=True)
        if not (own := self._fitted_rows(stored, None)):
            return self._unverified(stored, here)
        data, rows = own
        # History differs with the files that are at hand, so it tells no rows apart.
        rows = replace(
            rows,
            columns={name: rows.columns[name] for name in data.variables if name in here.columns},
        )
        identity = self._identity(data, False)
        if "period" not in identity or "member" not in identity:
            if not _repeats(here, rows, identity):
                return UntrainedRows("true")
            if "member" not in identity:
                identity |= _values(here, rows)
        return UntrainedRows(_not_among(rows, identity), f"{reason}, which these rows repeat")

    def _fitted_rows(
        self, stored: StoredModel, new: NewRows | None
    ) -> tuple[DataSection, Rows] | None:
        """The rows that the model was fitted on, if `new` or its own files are just its data."""
        try:
            experiment = stored.experiment(new)
            portfolio = self._portfolio(experiment, stored)
            # The first release split rows without ids by their factors.
            first = [] if experiment.data.member else [experiment.keying_by_factors()]
            for each in (experiment, *first):
                prepared = stored.prepare_again(self._connection, each, portfolio)
                if split_fingerprint(prepared.rows) == stored.record.fingerprint:
                    everything = stored.record.fitted_on_test_rows
                    return experiment.data, prepared.rows if everything else prepared.training
        except InputError:
            pass
        return None

    def _portfolio(self, experiment: PricingExperiment, stored: StoredModel) -> Portfolio:
        """Read the experiment's files, with the derived columns that `stored` saved."""
        data = experiment.data
        column = experiment.split.column
        carried = experiment.carried_columns
        derived = stored.model.derived
        key = f"{data.model_dump_json()} {column} {carried} {derived}"
        if key not in self._read:
            self._read[key] = read_portfolio(self._connection, data, column, carried, derived)
        return self._read[key]

    @property
    def _connection(self) -> duckdb.DuckDBPyConnection:
        return self.observed.views[0].connection

    def _identity(self, data: DataSection, same_source: bool) -> dict[str, tuple[str, str]]:
        """SQL, here and among the fitted rows, that agrees when two rows are the same.

        It never holds an outcome: rows left out for their cost would bias the comparison.
        """
        ours, identity = self.observed.data, {}
        if ours.member and ours.member == data.member:
            who = "coalesce({0}member, chr(30) || {0}row_id)" if same_source else "{0}member"
            identity["member"] = who.format("here."), who.format("")
        elif same_source:
            identity["row"] = "here.row_id", "row_id"
        if ours.period and (ours.period, ours.cut) == (data.period, data.cut):
            identity["period"] = "here.period", "period"
        return identity

    def _held_out(self, stored: StoredModel) -> str | None:
        """Write SQL for the members that the model's seed puts among its test rows.

        That holds for any extract, but only where the id and the seed alone decide it.
        """
        ours = self.observed.data
        theirs = stored.experiment(self.observed.here)
        by_seed = theirs.split.column is None and theirs.split.from_period is None
        same_ids = [*map(bare_name, ours.member)] == [*map(bare_name, theirs.data.member)]
        if not (by_seed and ours.member and same_ids) or stored.record.fitted_on_test_rows:
            return None
        experiment = theirs.model_copy(update={"data": ours})
        portfolio = self.observed.portfolio
        try:
            # The observed rows lack the column whose values the split keeps together.
            if theirs.cv.group:
                portfolio = self._portfolio(experiment, self.observed.models[0])
            rows = split_rows(self._connection, portfolio, experiment)
        except InputError:
            return None
        members = f"SELECT member FROM {rows.source} WHERE is_test AND member IS NOT NULL"
        return f"coalesce(here.member IN ({members}), false)"

    def _unverified(self, stored: StoredModel, here: Rows) -> UntrainedRows:
        """Go by the model's rule for the split and by its periods, when its data has changed."""
        record = stored.record
        ours = self.observed.data
        data = stored.document["data"]
        lost = f"the data of {stored.title} has changed or is gone"
        if data["path"] == FRAME_PLACEHOLDER:
            lost = f"{stored.title} was fitted on a DataFrame"
        periods = self.observed.portfolio.periods
        shapes = {period_shape(period) for period in periods}
        alike = ours.period == data.get("period") and shapes == {*map(period_shape, record.periods)}
        safe = {}
        if alike and (others := [period for period in periods if period not in record.periods]):
            safe["periods that it was not fitted on"] = (
                f"here.period IN ({', '.join(map(literal, others))})"
            )
        if held_out := self._held_out(stored):
            safe["members that its split holds out"] = held_out
        if safe:
            reason = f"{lost}, so only {' and '.join(safe)} are safe"
            return UntrainedRows(f"({' OR '.join(safe.values())})", reason)
        # Its own file, a little changed, would hold nearly all of its training rows.
        if self.observed.new.source is None or stored.was_fitted_on(ours):
            reason = f"{lost}, so the rows that it was fitted on are not known"
            if not ours.member:
                reason += " (data.member would let the gate find them)"
            return UntrainedRows("false", reason)
        if row_fingerprint(here) in (record.fitted_fingerprint, record.all_fingerprint):
            return UntrainedRows(
                "false", f"--data holds the rows that {stored.title} was fitted on"
            )
        warn(f"{lost}, so it is taken on trust that it was not fitted on the rows of --data.")
        return UntrainedRows("true", verified=False)


def _values(here: Rows, fitted: Rows) -> dict[str, tuple[str, str]]:
    values = {"exposure": ("here.raw_exposure", "raw_exposure")}
    for name, column in fitted.columns.items():
        values[f"factor {name}"] = _text(f"here.{here.columns[name]}"), _text(column)
    return values


def _text(column: str) -> str:
    """A factor may be read as a number for one model and as text for the other."""
    return f"coalesce(try_cast({column} AS DOUBLE)::VARCHAR, {column}::VARCHAR)"


def _not_among(fitted: Rows, identity: dict[str, tuple[str, str]]) -> str:
    ours, theirs = (", ".join(side) for side in zip(*identity.values(), strict=True))
    return f"hash({ours}) NOT IN (SELECT hash({theirs}) FROM {fitted.source})"


def _repeats(here: Rows, fitted: Rows, identity: dict[str, tuple[str, str]]) -> bool:
    """Whether rows with cost recur so exactly that they are the same experience."""
    outcomes = {"claims": (here.total("claims"), fitted.total("claims"))}
    if "period" not in identity:
        # Only rows with periods can have had their costs restated by an index.
        outcomes["cost"] = f"round({here.total('cost')}, 4)", f"round({fitted.total('cost')}, 4)"
    outcomes = {name: (f"{a}::DOUBLE", f"{b}::DOUBLE") for name, (a, b) in outcomes.items()}
    fresh = _not_among(fitted, identity | _values(here, fitted) | outcomes)
    costly = f"FROM {here.source} here WHERE {here.total('cost')} > 0"
    query = f"SELECT count(*), count(*) FILTER (NOT fresh) FROM (SELECT {fresh} AS fresh {costly})"
    count, repeated = here.connection.execute(query).fetchall()[0]
    fewer = min(count, fitted.where(f"{fitted.total('cost')} > 0").one("count(*)")[0])
    return repeated > fewer * (
        _REPEATED_WITH_IDS if "member" in identity else _REPEATED_WITHOUT_IDS
    )

"""Finding the rows that a model was not fitted on.

MLflow holds no member's row. So a model's data is read again, and trusted only if its fingerprint
is the one that was saved with the model.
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
from mlpricing.errors import InputError
from mlpricing.evaluation.training_record import row_fingerprint, split_fingerprint
from mlpricing.production.new_rows import NewRows
from mlpricing.production.observed_rows import ObservedRows
from mlpricing.production.stored_model import StoredModel
from mlpricing.progress import warn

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
            return UntrainedRows(_not_among(same[1], self._identity(same[0], True)), reason)
        if not (own := self._fitted_rows(stored, None)):
            return self._unverified(stored, here)
        data, rows = own
        # History differs with the files that are at hand, so it tells no rows apart.
        rows = replace(rows, columns={name: rows.columns[name] for name in data.variables})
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
            portfolio = self._portfolio(experiment)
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

    def _portfolio(self, experiment: PricingExperiment) -> Portfolio:
        data, column = experiment.data, experiment.split.column
        key = f"{data.model_dump_json()} {column}"
        if key not in self._read:
            self._read[key] = read_portfolio(self._connection, data, column)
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

    def _unverified(self, stored: StoredModel, here: Rows) -> UntrainedRows:
        """What the totals in the model's record can tell, when its data is not to be had."""
        record = stored.record
        ours = self.observed.data
        data = stored.document["data"]
        lost = f"the data of {stored.title} has changed or is gone"
        if data["path"] == FRAME_PLACEHOLDER:
            lost = f"{stored.title} was fitted on a DataFrame"
        periods = self.observed.portfolio.periods
        shapes = {period_shape(period) for period in periods}
        alike = ours.period == data.get("period") and shapes == {*map(period_shape, record.periods)}
        if alike and (others := [period for period in periods if period not in record.periods]):
            sql = f"here.period IN ({', '.join(map(literal, others))})"
            return UntrainedRows(sql, f"{lost}, so only periods that it was not fitted on are safe")
        # Its own file, a little changed, would hold nearly all of its training rows.
        if self.observed.new.source is None or stored.was_fitted_on(ours):
            return UntrainedRows(
                "false", f"{lost}, so the rows that it was fitted on are not known"
            )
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

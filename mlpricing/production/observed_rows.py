"""Members' rows with their outcomes, read once for one or two models and streamed by member."""

import contextlib
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import duckdb
import numpy as np
import pyarrow as pa
import pyarrow.parquet

from mlpricing.config.data import DataSection
from mlpricing.config.data_parts import FactorSpec
from mlpricing.data.accounting.joins import member_headers
from mlpricing.data.accounting.portfolio import Portfolio, refuse_excess
from mlpricing.data.database import literal
from mlpricing.data.derived.completion import Completion, complete
from mlpricing.data.derived.past import Past
from mlpricing.data.training.adjustments import AdjustedRows
from mlpricing.data.training.loading import read_portfolio
from mlpricing.data.training.rows import Rows
from mlpricing.errors import InputError
from mlpricing.production.new_rows import NewRows
from mlpricing.production.period_levels import levels_sql, without_trend
from mlpricing.production.stored_model import Expected, StoredModel
from mlpricing.progress import warn
from mlpricing.scoring.values.headers import matching

BATCH_ROWS = 250_000


@dataclass(frozen=True)
class MemberBatch:
    """All the rows of some members. `member` numbers them from 0, and `period` their periods.

    Exposure, claims and cost, and what is expected of them, are multiplied by the `weight`.
    """

    member: np.ndarray
    period: np.ndarray
    weight: np.ndarray
    exposure: np.ndarray
    claims: np.ndarray
    cost: np.ndarray
    chosen: np.ndarray
    # One for each model.
    expected: Sequence[Expected]
    # The further values that were asked for, by name.
    extra: Mapping[str, np.ndarray]


@dataclass(frozen=True)
class ObservedRows:
    """Rows with their outcomes, as one or two stored models see them."""

    data: DataSection
    portfolio: Portfolio
    models: Sequence[StoredModel]
    # For each model, the same rows, with the columns under that model's names.
    adjusted: Sequence[AdjustedRows]
    new: NewRows
    completion: Completion | None

    @classmethod
    def read(
        cls,
        connection: duckdb.DuckDBPyConnection,
        models: Sequence[StoredModel],
        new: NewRows,
        with_segments: bool = False,
    ) -> "ObservedRows":
        """Exposure and outcomes are as the first model's experiment defines them."""
        new = new.by_period(models[0].document["data"])
        data = new.later_periods_kept(models[0].experiment(new).data)
        owns = [each.experiment(NewRows(data.path, new.overrides)).data for each in models]
        data, *owns = (_without_unused(each, models) for each in (data, *owns))
        variables = dict(data.variables)
        names = []
        for own in owns:
            wanted = own.variables
            if own.insured_value not in (None, data.insured_value):
                wanted = wanted | {own.insured_value: FactorSpec(kind="numeric")}
            names.append({name: _include(variables, name, spec) for name, spec in wanted.items()})
        data = data.model_copy(update={"factors": variables})
        portfolio = read_portfolio(
            connection, data, carried=data.segment_columns if with_segments else ()
        )
        refuse_excess(portfolio.summary, data)
        portfolio, completion = complete(connection, data, portfolio)
        source = f"(SELECT *, exposure AS raw_exposure FROM {portfolio.rows})"
        found = []
        for stored, own, aliases in zip(models, owns, names, strict=True):
            columns = {name: portfolio.columns[alias] for name, alias in aliases.items()}
            rows = Rows(connection, source, columns, tuple(portfolio.benefits), bool(data.weight))
            past = _past(connection, stored, own, data, portfolio)
            found.append(stored.adjustments.apply(rows, own, portfolio.periods, past))
            source = found[-1].rows.source
        # The last relation has the history of every model.
        adjusted = [replace(each, rows=replace(each.rows, source=source)) for each in found]
        return cls(
            data=data,
            portfolio=portfolio,
            models=models,
            adjusted=adjusted,
            new=new,
            completion=completion,
        )

    @property
    def views(self) -> list[Rows]:
        """The rows of `adjusted`."""
        return [each.rows for each in self.adjusted]

    def unpaid_error(self, periods: Collection[str] = ()) -> float:
        """The standard error that completion leaves in these periods' cost, as a share of it."""
        return self.completion.relative_error(periods) if self.completion else 0.0

    @property
    def here(self) -> NewRows:
        """These rows, as any of the models would be told to read them."""
        return NewRows(self.data.path, self.new.overrides, self.new.options)

    @property
    def trend_note(self) -> str:
        """Why the first model may miss these rows' level through no fault of its own, if it may."""
        return without_trend(self.models[0], self.portfolio.periods, self.data)

    def total_exposure(self, definition: Any) -> float:
        """The exposure of the same files, were it defined otherwise."""
        data = self.data.model_copy(update={"exposure": definition})
        return float(read_portfolio(self.views[0].connection, data).summary.used.exposure)

    def batches(
        self, chosen: str = "true", extra: Mapping[str, str] | None = None
    ) -> Iterator[MemberBatch]:
        """`chosen` is SQL that marks some of the rows, which it may name `here`.

        `extra` has SQL for further values, by name.
        """
        extra = extra or {}
        rows = self.views[0]
        selection = {
            "who": "CASE WHEN member IS NULL THEN hash(row_id, 0) ELSE hash(member) END",
            "period": "period",
            "weight": f"({rows.weigh('1')})::DOUBLE",
            "exposure": rows.weigh("exposure"),
            "insured_value": "insured_value",
            "claims": rows.weigh(f"{rows.total('claims')}::DOUBLE"),
            "cost": rows.weigh(f"{rows.total('cost')}::DOUBLE"),
            "chosen": chosen,
        } | {column: column for view in self.views for column in view.columns.values()}
        for place, (stored, adjusted) in enumerate(zip(self.models, self.adjusted, strict=True)):
            levels = levels_sql(stored, adjusted)
            selection |= {f"level_{place}_{i}": f"({sql})::DOUBLE" for i, sql in enumerate(levels)}
        selection |= {f"extra_{place}": sql for place, sql in enumerate(extra.values())}
        columns = ", ".join(f"{sql} AS {name}" for name, sql in selection.items())
        query = f"SELECT {columns} FROM {rows.source} here ORDER BY who, period, row_id"
        # Through a file, so that the sort is over, and its memory free, before any row is priced.
        with TemporaryDirectory(prefix="mlpricing-") as scratch:
            path = Path(scratch, "rows.parquet")
            rows.connection.execute(f"COPY ({query}) TO {literal(str(path))}")
            with pyarrow.parquet.ParquetFile(path) as file:
                yield from (self._batch(table, list(extra)) for table in _whole_members(file))
        for stored in self.models:
            stored.warn_of_surprises()

    def _batch(self, table: pa.Table, extra: Sequence[str]) -> MemberBatch:
        frame = table.to_pandas()
        who = frame["who"].to_numpy()
        exposure = frame["exposure"].to_numpy()
        expected = []
        for place, (stored, view) in enumerate(zip(self.models, self.views, strict=True)):
            names: Mapping[str, str] = {
                str(self.data.insured_value): "insured_value",
                **view.columns,
            }
            columns = {name: frame[column].array for name, column in names.items()}
            levels = frame[f"level_{place}_0"].to_numpy(), frame[f"level_{place}_1"].to_numpy()
            unfitted = ~frame["period"].isin(stored.period.fitted).to_numpy()
            expected.append(stored.expected(columns, exposure, levels, unfitted))
        places = {period: place for place, period in enumerate(self.portfolio.periods)}
        return MemberBatch(
            member=np.cumsum(np.append(0, who[1:] != who[:-1])),
            period=frame["period"].map(places).fillna(0).to_numpy(np.intp),
            weight=frame["weight"].to_numpy(),
            exposure=exposure,
            claims=frame["claims"].to_numpy(),
            cost=frame["cost"].to_numpy(),
            chosen=frame["chosen"].to_numpy(bool),
            expected=expected,
            extra={name: frame[f"extra_{i}"].to_numpy() for i, name in enumerate(extra)},
        )


def _without_unused(data: DataSection, models: Sequence[StoredModel]) -> DataSection:
    """Do without the factors that the files lack, if only other models of the sweep used them."""
    used = {factor.name for stored in models for factor in stored.model.factors}
    unused = {name: spec for name, spec in data.factors.items() if name not in used}
    if not unused:
        return data
    headers = member_headers(data)
    lacking = [name for name, spec in unused.items() if not matching(spec.born or name, headers)]
    kept = {name: spec for name, spec in data.factors.items() if name not in lacking}
    return data.model_copy(update={"factors": kept})


def _include(variables: dict[str, FactorSpec], name: str, spec: FactorSpec) -> str:
    """Add a model's factor to those that are read, and return the name under which it is."""
    known = variables.get(name)
    if known and (known.born, known.at) == (spec.born, spec.at):
        # A number can be read from its text, but "01" cannot be read from its number.
        variables[name] = spec if spec.kind == "categorical" else known
        return name
    if known:
        # Headers match without regard to trailing spaces, so this reads the same column again.
        name = f"{name} "
    variables[name] = spec
    return name


def _whole_members(file: pyarrow.parquet.ParquetFile) -> Iterator[pa.Table]:
    """The batches of rows sorted by `who`, cut again so that no member is in two."""
    waiting = file.schema_arrow.empty_table()
    for batch in file.iter_batches(BATCH_ROWS):
        table = pa.concat_tables([waiting, pa.Table.from_batches([batch])])
        who = table["who"].to_numpy()
        cut = int(np.searchsorted(who, who[-1])) if len(batch) >= BATCH_ROWS else 0
        if cut:
            yield table[:cut]
        waiting = table[cut:]
    if len(waiting):
        yield waiting


def _past(
    connection: duckdb.DuckDBPyConnection,
    stored: StoredModel,
    own: DataSection,
    data: DataSection,
    portfolio: Portfolio,
) -> Past | None:
    """Gather the past of `portfolio`, which `data` read, for a model that has history.

    `own` is how the model's experiment would read the same files. Periods that they lack come
    from the files that the model was fitted on.
    """
    periods = portfolio.periods
    if not (own.history and stored.adjustments.history and periods):
        return None
    alike = data.model_copy(update={"history": own.history, "index": own.index})
    portfolios = [portfolio if own.history == data.history else read_portfolio(connection, alike)]
    # Files that cannot be read leave a period missing, which has its own warning.
    with contextlib.suppress(InputError):
        if not stored.was_fitted_on(data):
            portfolios.append(read_portfolio(connection, stored.experiment().data))
    past = stored.adjustments.past(connection, alike, portfolios, periods)
    if not past.lookback(periods[-1]).last:
        warn(
            f"the data lacks the period that the history of {periods[-1]} is taken from, so its "
            "members are priced without it. Add that period's files, and leave it out with "
            "data.where."
        )
    return past

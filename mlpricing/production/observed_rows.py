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
from mlpricing.data.accounting.carried import carried
from mlpricing.data.accounting.joins import member_headers
from mlpricing.data.accounting.portfolio import Portfolio, refuse_excess
from mlpricing.data.database import literal
from mlpricing.data.derived.completion import Completion, complete
from mlpricing.data.derived.history_columns import load_with_history
from mlpricing.data.derived.past import Past, PastFiles
from mlpricing.data.derived.reach import shortfall
from mlpricing.data.training.adjustments import AdjustedRows
from mlpricing.data.training.deriving import with_derived
from mlpricing.data.training.loading import read_portfolio
from mlpricing.data.training.rows import Rows
from mlpricing.errors import InputError
from mlpricing.production.new_rows import NewRows
from mlpricing.production.period_levels import levels_sql, without_trend
from mlpricing.production.stored_model import Expected, StoredModel
from mlpricing.progress import warn
from mlpricing.scoring.derived_columns import DerivedColumn, needed_for
from mlpricing.scoring.factors import Group
from mlpricing.scoring.values.headers import Column, matching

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
        experiment = models[0].experiment(new)
        data = new.later_periods_kept(experiment.data)
        owns = [each.experiment(NewRows(data.path, new.overrides)).data for each in models]
        data, *owns = (_without_unused(each, models) for each in (data, *owns))
        variables = dict(data.variables)
        names = []
        for own in owns:
            wanted = own.read_variables
            if own.insured_value not in (None, data.insured_value):
                wanted = wanted | {own.insured_value: FactorSpec(kind="numeric")}
            names.append(
                {name: _include(variables, name, spec, data) for name, spec in wanted.items()}
            )
        data = data.model_copy(update={"factors": variables})
        segments = data.segment_columns if with_segments else ()
        groups = [column for stored in models for column in _group_columns(stored).values()]
        rules = [_rules_of(stored, segments) for stored in models]
        every_rule = [rule for own_rules in rules for rule in own_rules]
        portfolio = read_portfolio(connection, data, None, [*segments, *groups], every_rule)
        refuse_excess(portfolio.summary, data)
        portfolio, completion = complete(connection, data, portfolio, experiment.min_members)
        source = f"(SELECT *, exposure AS raw_exposure FROM {portfolio.rows})"
        found = []
        for stored, own, aliases, derived in zip(models, owns, names, rules, strict=True):
            columns = {name: portfolio.columns[alias] for name, alias in aliases.items()}
            rows = Rows(connection, source, columns, tuple(portfolio.benefits), bool(data.weight))
            past = _past(connection, stored, own, data, portfolio)
            applied = stored.adjustments.apply(rows, own, portfolio.periods, past)
            rows = with_derived(applied.rows, derived, own.variables)
            found.append(replace(applied, rows=rows))
            source = rows.source
        # The last relation has the history and the derived factors of every model.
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
        return float(
            read_portfolio(self.views[0].connection, data, derived=()).summary.used.exposure
        )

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
            selection |= {carried(own): carried(own) for own in _group_columns(stored).values()}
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
                **{name: carried(own) for name, own in _group_columns(stored).items()},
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


def _group_columns(stored: StoredModel) -> dict[str, Column]:
    groups = [factor.name for factor in stored.model.factors if isinstance(factor, Group)]
    return {name: Column(name, "text") for name in groups}


def _rules_of(stored: StoredModel, segments: Sequence[Column]) -> list[DerivedColumn]:
    """Choose the model's derived columns that its prices, its shock and the segments rest on."""
    names = [factor.name for factor in stored.model.factors] + [own.name for own in segments]
    return needed_for([*names, *stored.adjustments.shock_by], stored.model.derived)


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


def _include(
    variables: dict[str, FactorSpec], name: str, spec: FactorSpec, data: DataSection
) -> str:
    """Add a model's factor to those that are read, and return the name under which it is."""
    known = variables.get(name)
    if known and name not in data.derive and (known.born, known.at) == (spec.born, spec.at):
        # A number can be read from its text, but "01" cannot be read from its number.
        variables[name] = spec if spec.kind == "categorical" else known
        return name
    if known or name in data.derive:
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

    `own` is how the model's experiment would read the same files. What they lack comes
    from the files that the model was fitted on.
    """
    periods = portfolio.periods
    if not (own.history and stored.adjustments.history and periods):
        return None
    alike = data.model_copy(update={"history": own.history, "index": own.index})
    files = [
        PastFiles(
            alike,
            portfolio if own.history == data.history else load_with_history(connection, alike),
        )
    ]
    # Files that cannot be read leave the past short, which has its own warning.
    with contextlib.suppress(InputError):
        original = stored.experiment().data
        if _files_of(original) != _files_of(alike):
            files.append(PastFiles(original, load_with_history(connection, original)))
    past = stored.adjustments.past(connection, files, periods)
    # Training met the earlier fitted periods as they are.
    new = [period for period in periods[:-1] if period not in stored.record.periods]
    doubts = (shortfall(past, period) for period in reversed([*new, periods[-1]]))
    if doubt := next(filter(None, doubts), None):
        warn(f"for {stored.title}, {doubt}")
    return past


def _files_of(data: DataSection) -> dict[str, Any]:
    return data.model_dump(mode="json", include={"path", "claims_file", "history"})

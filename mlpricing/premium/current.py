"""The premiums in force: each member's own, or those of a table."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mlpricing.config.data import DataSection
from mlpricing.config.data_parts import FactorSpec
from mlpricing.config.premium import CurrentTariff
from mlpricing.data.accounting.carried import carried
from mlpricing.data.accounting.joins import member_headers, read_member_table
from mlpricing.data.accounting.sources import ROWS_A_FILE
from mlpricing.data.periods import by_period
from mlpricing.data.reading.table import column_names, read_frame
from mlpricing.data.training.rows import Rows
from mlpricing.errors import InputError
from mlpricing.premium.cell_table import CellTable, cell_table, factor_columns, interval_of
from mlpricing.premium.period import PricePeriod
from mlpricing.premium.target import Target
from mlpricing.progress import say
from mlpricing.scoring.values.headers import Column, matching

_KEY = "premium.current"
# The column of a quote that holds the premium in force, where a table gave it in the run.
_QUOTED = "current_premium"


@dataclass(frozen=True)
class TariffTable:
    """A premium for each row of `labels`, which has a column for each factor."""

    labels: pd.DataFrame
    premium: np.ndarray
    cells: CellTable


@dataclass(frozen=True)
class InForce:
    section: CurrentTariff
    # All the rows, with any columns that only the table needs.
    rows: Rows
    table: TariffTable | None = None

    @property
    def column(self) -> str:
        return self.section.column or _QUOTED

    @property
    def groups(self) -> dict[str, str]:
        """Give SQL for the values that settle a row's premium."""
        if self.table:
            return self.table.cells.groups("tariff")
        return {"in force": carried(Column(self.column, "number"))}

    def premiums(self, groups: pd.DataFrame, insured_value: np.ndarray) -> np.ndarray:
        """Give the premium of cells with these `groups`, or NaN where they have none."""
        if self.table:
            row = self.table.cells.rows_for(groups, "tariff")
            return np.where(row >= 0, self.table.premium[row] * insured_value, np.nan)
        own = groups["in force"].to_numpy(float, na_value=np.nan)
        return np.where(own > 0, own, np.nan)

    def of_target(self, target: Target) -> np.ndarray:
        return self.premiums(target.groups, target.insured_value)

    def loss_ratios(
        self, period: PricePeriod, periods: Sequence[str], index: Mapping[str, float]
    ) -> pd.DataFrame:
        """Set each year's cost, in its own money, against the premiums of the same members.

        `index` has the multipliers by which the costs were restated.
        """
        rows = self.rows
        terms = {"exposure": "raw_exposure", "cost": f"{rows.total('cost')} / {by_period(index)}"}
        groups = self.groups | {"insured_value": "insured_value", "period": "period"}
        cells = rows.sums(terms, groups)
        premium = self.premiums(cells, cells["insured_value"].to_numpy(float))
        cells["premium"] = premium * cells["exposure"]
        names = (
            dataclasses.replace(period, target_months=12).block_names(periods) if periods else {}
        )
        cells["period"] = cells["period"].map(names) if names else "all"
        sums = cells[premium > 0].groupby("period")[["exposure", "premium", "cost"]].sum()
        sums = sums.reindex(list(dict.fromkeys(names.values() or ["all"]))).dropna()
        return sums.assign(loss_ratio=sums["cost"] / sums["premium"]).reset_index()


def read_in_force(
    current: CurrentTariff, data: DataSection, rows: Rows, period: PricePeriod
) -> InForce:
    """Find the premiums in force. A table must price every one of the base period's `rows`."""
    if current.column is None:
        return _from_table(current, data, rows, period)
    own = carried(Column(current.column, "number"))
    [lowest] = rows.one(f"min({own})")
    given, count = rows.where(period.in_span).one(f"count(*) FILTER ({own} > 0), count(*)")
    if lowest is not None and lowest < 0:
        raise InputError(
            f"{_KEY}.column: {current.column!r} holds {lowest:g}, which is no premium. "
            "Leave it empty for a member who has none."
        )
    if not given:
        rows_meant = f"row of {period.name}" if period.span else "row"
        raise InputError(f"{_KEY}.column: no {rows_meant} has a premium in {current.column!r}")
    if given < count:
        say(f"{count - given:,} of {count:,} rows have no premium in force, and are not compared")
    return InForce(current, rows)


def _from_table(
    current: CurrentTariff, data: DataSection, rows: Rows, period: PricePeriod
) -> InForce:
    """Read the table. Of several periods it takes the target, or else the base."""
    headers = column_names(current.path, current.format, key=_KEY)
    names = [name for name in data.variables if name != data.period]
    factors = factor_columns(headers, names)
    dated = factor_columns(headers, [data.period] if data.period else [])
    frame = _read(current, factors, data.period if dated else None, period)
    others: dict[str, str] = {}
    if frame.iloc[:, : len(factors)].assign(same=0).duplicated().any():
        others = _uncharged(headers, [current.value, *factors.values(), *dated.values()], data)
        frame = _read(current, factors | others, data.period if dated else None, period)
    files = frame.attrs["files"]

    def locate(row: int) -> str:
        return f"{_KEY}: {files[frame['source_file'][row]]}, row {frame['source_row'][row]}"

    for row in frame.index[~(frame["value"] > 0)]:
        raise InputError(f"{locate(row)}: {current.value!r} must be a premium above 0")
    labels = frame.iloc[:, : len(factors | others)].set_axis(list(factors | others), axis=1)
    rows, specs = _with_columns(rows, data, labels[list(others)])
    twice = (
        "Keep one row for each cell, with bands that do not overlap. Only columns named like "
        f"a factor ({', '.join(names)}), or like another column of the members, tell cells apart."
    )
    cells = cell_table(labels, data.variables | specs, rows, locate, twice)
    cells.require_all(rows.where(period.in_span), f"{_KEY}: {files[0]}")
    return InForce(current, rows, TariffTable(labels, frame["value"].to_numpy(float), cells))


def _read(
    current: CurrentTariff, factors: Mapping[str, str], dated: str | None, period: PricePeriod
) -> pd.DataFrame:
    columns = {f"factor_{at}": Column(name, "text") for at, name in enumerate(factors.values())}
    if dated:
        columns["period"] = Column(dated, "period")
    columns["value"] = Column(current.value, "number")
    frame = read_frame(current.path, columns, current.format, key=_KEY)
    file = frame.attrs["files"][0]
    if frame.empty:
        raise InputError(f"{_KEY}: {file} has no rows")
    if not dated or frame["period"].nunique() < 2:
        return frame
    wanted = [each for each in dict.fromkeys([period.target, period.base]) if each]
    for each in wanted:
        if (frame["period"] == each).any():
            return frame[frame["period"] == each].reset_index(drop=True)
    raise InputError(f"{_KEY}: {file} has several periods, but no row of {' or '.join(wanted)}")


def _uncharged(headers: Sequence[str], taken: Sequence[str], data: DataSection) -> dict[str, str]:
    """Find the table's further columns that the members have too, other than their amounts."""
    amounts = [data.exposure, data.weight, data.insured_value]
    for benefit in data.outcome_columns.values():
        amounts += np.ravel(benefit.claims or []).tolist() + np.ravel(benefit.cost).tolist()
    roles = [name for name in amounts if isinstance(name, str)]
    of_members = member_headers(data)
    return {
        header: header
        for header in headers
        if matching(header, of_members) and not matching(header, [*taken, *roles])
    }


def _with_columns(
    rows: Rows, data: DataSection, labels: pd.DataFrame
) -> tuple[Rows, dict[str, FactorSpec]]:
    """Join the members' columns that `labels` name, and give the kind of each."""
    if labels.empty:
        return rows, {}
    aliases = {str(name): f"uncharged_{at}" for at, name in enumerate(labels)}
    columns = {alias: Column(name, "text") for name, alias in aliases.items()}
    table = read_member_table(rows.connection, data, columns).table.name
    specs = {}
    values = []
    for name, alias in aliases.items():
        own = labels[name].dropna()
        query = f"SELECT count({alias}) = count(try_cast({alias} AS DOUBLE)) FROM {table}"
        [(has_numbers,)] = rows.connection.execute(query).fetchall()
        banded = own.map(interval_of).notna().all() and pd.to_numeric(own, "coerce").isna().any()
        specs[name] = FactorSpec(kind="numeric" if has_numbers and banded else "categorical")
        values.append(f"{alias}::DOUBLE AS {alias}" if has_numbers and banded else alias)
    row_id = f"source_file::BIGINT * {ROWS_A_FILE} + source_row AS row_id"
    source = f"""(SELECT * FROM {rows.source}
        LEFT JOIN (SELECT {row_id}, {", ".join(values)} FROM {table}) USING (row_id))"""
    return dataclasses.replace(rows, source=source, columns={**rows.columns, **aliases}), specs

"""The one road from members' raw columns to a model's prices, on every route."""

import datetime
import warnings
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, PricingWarning
from .derivations import Age
from .derived_columns import DerivedColumn, derive, needed_for
from .distinct import distinct_rows
from .factors import (
    EncodedRows,
    Factor,
    Surprises,
    count_surprises,
    describe_surprises,
    is_expected,
)
from .plans import cost_columns
from .values.frames import FRAME, numbers_of, read_columns
from .values.headers import Column, matching
from .values.wanted import ColumnRequest, Conventions

# Below this many rows, finding those that are alike takes longer than pricing them all.
_ROWS_TO_POOL = 500

# Columns by name, from rows' codes and insured values.
Figures = Callable[[np.ndarray, np.ndarray | float], dict[str, np.ndarray]]
# Further columns, from the same and the rows' pure premium.
FurtherFigures = Callable[[np.ndarray, np.ndarray | float, np.ndarray], dict[str, np.ndarray]]

RENEWAL = "renewal_premium"
# The key of the premium in force among a source's values. No header can be the same.
_IN_FORCE = "\0in force"


def cost_figures(model: Any, quantiles: Any, above: Any) -> list[FurtherFigures]:
    """Ask for quantiles of a member's cost and chances of exceeding amounts, if any are given."""
    if not cost_columns(model.plans, np.ones(1), quantiles, above):
        return []
    return [lambda codes, value, premium: cost_columns(model.plans, premium, quantiles, above)]


def parse_day(day: datetime.date | str | None, key: str) -> datetime.date | None:
    if not day:
        return None
    try:
        return day if isinstance(day, datetime.date) else datetime.date.fromisoformat(day)
    except ValueError:
        raise InputError(f"{key} {day}: expected a day, as in 2025-01-01") from None


@dataclass(frozen=True)
class PricedBatch:
    """The model's `outputs` for some rows, and the rows as the model saw them."""

    prices: dict[str, np.ndarray]
    rows: EncodedRows
    # The values that were given, and those derived from them.
    values: Mapping[str, Any]


@dataclass(frozen=True)
class Inputs:
    """Prices one source, batch by batch, and counts its surprises over all the batches."""

    # A `PricingModel`, whose own `predict` takes this road.
    model: Any
    # The factors that the source gives. Any other stands at its reference.
    factors: Sequence[Factor]
    # For each of the model's inputs, the column that gives it.
    columns: Mapping[str, Column] = field(default_factory=dict)
    # The ages whose columns hold birth dates, each with its day.
    ages: Sequence[Age] = ()
    # The columns that are worked out from the source's, in order.
    rules: Sequence[DerivedColumn] = ()
    surprises: Surprises = field(default_factory=Surprises)
    _unborn: Counter[str] = field(default_factory=Counter)

    @classmethod
    def of(
        cls, model: Any, headers: Sequence[str], on: datetime.date | None = None, key: str = "--on"
    ) -> "Inputs":
        """Choose the columns of a quote among the source's `headers`. `key` gave `on`."""
        columns: dict[str, Column] = {}
        for column in model.input_columns:
            columns[_second_key(column) if column.name in columns else column.name] = column
        if model.renewal and matching(model.renewal.column, headers):
            columns[_IN_FORCE] = Column(model.renewal.column, "number", takes_truths=False)
        ages = []
        for age in model.ages:
            dated = replace(age, at=on.isoformat()[:10]) if on else age
            if age.name in columns and _is_from_birth(dated, headers, key):
                columns[age.name] = Column(age.column, "date")
                ages.append(dated)
        if on and not ages:
            _warn(f"{key} changes nothing: no age is taken from a birth date.")
        used = model.used
        rules = needed_for((factor.name for factor in used), model.derived)
        return cls(model, used, columns, ages, rules)

    def without(self, names: Collection[str]) -> "Inputs":
        """Excuse the source from holding `names`. `price` must still be given them."""
        return replace(self, columns={n: own for n, own in self.columns.items() if n not in names})

    def read(
        self, members: pd.DataFrame, options: Any = None, key: str = "--format", label: str = FRAME
    ) -> dict[str, Any]:
        """Parse the `columns` of `members`. `options` are `Conventions`, given under `key`."""
        return read_columns(
            members, ColumnRequest(self.columns, options or Conventions(), key), label
        )

    def price(
        self,
        values: Mapping[str, Any],
        further: Sequence[FurtherFigures] = (),
        rows_before: int = 0,
    ) -> PricedBatch:
        """Price parsed `values`, which are keyed by the model's inputs.

        The columns of each of `further` follow the model's own.
        """
        values = self._derived(values)
        rows = self.model.encode(values, self.factors, rows_before)
        self.surprises.update(count_surprises(rows.marks))

        def figures(codes: np.ndarray, insured_value: np.ndarray | float) -> dict[str, np.ndarray]:
            columns = self.model.price(codes, insured_value)
            for more in further:
                columns |= more(codes, insured_value, columns["pure_premium"])
            return columns

        prices = by_cell(figures, rows.codes, rows.insured_value)
        if _IN_FORCE in values:
            in_force = numbers_of(self.model.renewal.column, values[_IN_FORCE])
            prices[RENEWAL] = self.model.renewal.premium(prices["commercial_premium"], in_force)
        return PricedBatch(prices, rows, values)

    def surprises_by_row(self, rows: EncodedRows) -> np.ndarray:
        """Describe each row's surprises in text such as "region: unseen"."""
        notes = np.full(len(rows.codes), "", object)
        for factor in self.factors:
            for surprise, marked in rows.marks[factor.name].items():
                if not is_expected(factor, surprise):
                    notes[marked] += f"; {factor.name}: {surprise}"
        return np.array([note.removeprefix("; ") for note in notes], object)

    def warn_of_surprises(self) -> None:
        for sentence in describe_surprises(self.factors, dict(sorted(self.surprises.items()))):
            _warn(sentence)
        for age in self.ages:
            if count := self._unborn[age.name]:
                _warn(
                    f"{age.name}: {count} of the missing values come from a birth after {age.at}."
                )

    def _derived(self, values: Mapping[str, Any]) -> dict[str, Any]:
        derived = dict(values)
        for age in self.ages:
            born = values[age.name]
            derived[age.name] = age.apply(born)
            self._unborn[age.name] += int((pd.notna(born) & np.isnan(derived[age.name])).sum())

        def read(column: Column) -> Any:
            return derived.get(_second_key(column), derived[column.name])

        return derived | derive(self.rules, read)


def _second_key(column: Column) -> str:
    """Name the values of a column that is also read as another kind."""
    return f"{column.name}\0{column.kind}"


def _is_from_birth(age: Age, headers: Sequence[str], key: str) -> bool:
    """Tell whether the age is taken from the source's birth dates, or else read as it stands."""
    has_age = age.name != age.column and matching(age.name, headers)
    has_birth = matching(age.column, headers)
    if has_birth and age.at:
        return True
    if has_age:
        return False
    if has_birth:
        raise InputError(f"{key}: give the day on which to take {age.name!r} from {age.column!r}")
    raise InputError(f"the column {age.column!r} is missing, and so is {age.name!r}. Give one.")


def by_cell(
    figures: Figures, codes: np.ndarray, insured_value: np.ndarray | float
) -> dict[str, np.ndarray]:
    """Work out `figures` once for rows that are alike.

    The cells come sorted, which also speeds up trees: neighbours take the same branches.
    """
    if len(codes) < _ROWS_TO_POOL:
        return figures(codes, insured_value)
    insured = np.broadcast_to(insured_value, len(codes))
    row, cell = distinct_rows(np.vstack([codes.T, insured]).T if np.ndim(insured_value) else codes)
    found = figures(codes.T[:, row].T, insured[row])
    return {name: values[cell] for name, values in found.items()}


def _warn(text: str) -> None:
    warnings.warn(text, PricingWarning, stacklevel=3)

"""The one road from members' raw columns to a model's codes, on every route."""

import datetime
import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, PricingWarning
from .ages import ages_on
from .distinct import distinct_rows
from .factors import Surprises, describe_surprises, is_expected
from .values.frames import FRAME, read_columns
from .values.headers import Column, Kind, matching
from .values.wanted import ColumnRequest, Conventions

_ROWS_TO_POOL = 500


def parse_day(day: datetime.date | str | None, key: str) -> datetime.date | None:
    if not day:
        return None
    try:
        return day if isinstance(day, datetime.date) else datetime.date.fromisoformat(day)
    except ValueError:
        raise InputError(f"{key} {day}: expected a day, as in 2025-01-01") from None


@dataclass(frozen=True)
class Inputs:
    """Encodes one source, batch by batch, and counts its surprises over all the batches."""

    # A `PricingModel`, whose own `predict` takes this road.
    model: Any
    # For each of the model's inputs, the column that gives it.
    columns: Mapping[str, Column]
    # The day on which each age is taken, where its column holds birth dates.
    days: Mapping[str, datetime.date]
    surprises: Surprises = field(default_factory=Surprises)

    @classmethod
    def of(
        cls, model: Any, headers: Sequence[str], on: datetime.date | None = None, key: str = "--on"
    ) -> "Inputs":
        """`headers` are the source's, and `key` is the option that gives `on`."""
        columns, days = {}, {}
        for name, is_number in model.inputs.items():
            kind: Kind = "number" if is_number else "text"
            columns[name] = Column(name, kind)
            if name not in model.births:
                continue
            born = str(model.births[name]["column"])
            day = on or parse_day(model.births[name]["at"], key)
            has_age, has_born = name != born and matching(name, headers), matching(born, headers)
            if has_born and day:
                columns[name], days[name] = Column(born, "date"), day
            elif has_born and not has_age:
                raise InputError(f"{key}: give the day on which to take {name!r} from {born!r}")
            elif not has_age:
                raise InputError(f"the column {born!r} is missing, and so is {name!r}. Give one.")
        if on and not days:
            _warn(f"{key} changes nothing: no age is taken from a birth date.")
        return cls(model, columns, days)

    def without(self, names: Collection[str]) -> "Inputs":
        """The same, where the source need not hold `names`. `encode` must still be given them."""
        return replace(self, columns={n: own for n, own in self.columns.items() if n not in names})

    def read(
        self, members: pd.DataFrame, options: Any = None, key: str = "--format", label: str = FRAME
    ) -> dict[str, Any]:
        """The `columns` of a DataFrame. The user gives `options`, as `Conventions`, under `key`."""
        return read_columns(
            members, ColumnRequest(self.columns, options or Conventions(), key), label
        )

    def encode(
        self, values: Mapping[str, Any], rows_before: int = 0
    ) -> tuple[np.ndarray, np.ndarray | float]:
        """The codes and insured values of parsed `values`, which are keyed like `columns`."""
        given = self._with_ages(values)
        for name in self.days:
            if unborn := int((pd.notna(values[name]) & np.isnan(given[name])).sum()):
                self.surprises[name, "unborn"] += unborn
        if insured := self.model.insured_value:
            for row in np.flatnonzero(~(np.asarray(given[insured], float) > 0))[:1]:
                raise InputError(
                    f"column {insured!r}, data row {rows_before + row + 1}: the premium is "
                    "proportional to this value, so it must be above 0"
                )
        codes, insured_value, surprises = self.model.encode(given)
        self.surprises.update(surprises)
        return codes, insured_value

    def surprises_by_row(self, values: Mapping[str, Any], count: int) -> np.ndarray:
        """For each of the `count` rows that `encode` took, text such as "region: unseen"."""
        given, notes = self._with_ages(values), np.full(count, "", object)
        for factor in self.model.used if self.surprises else ():
            for surprise, marked in factor.encode(given[factor.name])[1].items():
                if not is_expected(factor, surprise):
                    notes[marked] += f"; {factor.name}: {surprise}"
        return np.array([note.removeprefix("; ") for note in notes], object)

    def warn_of_surprises(self) -> None:
        known = {key: count for key, count in self.surprises.items() if key[1] != "unborn"}
        for sentence in describe_surprises(self.model.factors, dict(sorted(known.items()))):
            _warn(sentence)
        for name, day in self.days.items():
            if count := self.surprises[name, "unborn"]:
                _warn(f"{name}: {count} of the missing values come from a birth after {day}.")

    def _with_ages(self, values: Mapping[str, Any]) -> dict[str, Any]:
        return dict(values) | {
            name: ages_on(pd.Series(values[name]), day).to_numpy()
            for name, day in self.days.items()
        }


def by_cell(
    figures: Callable[[np.ndarray, np.ndarray | float], dict[str, np.ndarray]],
    codes: np.ndarray,
    insured_value: np.ndarray | float,
) -> dict[str, np.ndarray]:
    """`figures(codes, insured_value)`, worked out once for rows that are alike.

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

"""Factors as a model stores them: each turns raw values into one column of numbers.

A numeric factor's column holds its values; the others hold the positions of their levels. A value's
number never depends on the other values in the batch.
"""

import dataclasses
import hashlib
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from .values.frames import numbers_of
from .values.headers import Column
from .values.levels import distinct_texts, level_of, level_text, levels_of

MISSING = "(missing)"
OTHER = "(other)"
# History names its factors with this. Only `Origin` tells where a factor came from.
PRIOR = "prior_"

# A factor's column, and for each kind of surprise the rows that have it.
Encoded = tuple[np.ndarray, dict[str, np.ndarray]]
# The count of each factor and kind of surprise.
Surprises = Counter[tuple[str, str]]
# By factor and kind of surprise, the rows that have it.
Marks = dict[str, dict[str, np.ndarray]]


class EncodedRows(NamedTuple):
    codes: np.ndarray
    insured_value: np.ndarray | float
    marks: Marks


class Origin(StrEnum):
    """Where a factor's values come from."""

    # The member's own row.
    ROW = "row"
    # The member's last period, or the latest value of a column.
    RECENT_PAST = "recent_past"
    # All of the member's earlier periods.
    WHOLE_PAST = "whole_past"
    # How long the member has been covered, which outgrows any training range.
    TENURE = "tenure"

    @property
    def is_history(self) -> bool:
        return self is not Origin.ROW

    @property
    def accumulates(self) -> bool:
        """Whether the values move with every period that passes, whoever is covered."""
        return self in (Origin.WHOLE_PAST, Origin.TENURE)


def natural_order(level: str) -> tuple[bool, tuple[tuple[str, int], ...], str]:
    """Give the key that sorts 2 before 10, and our own two labels last."""
    pieces = re.findall(r"(\D*)(\d{0,18})", level)
    numbered = tuple((text, int(digits or -1)) for text, digits in pieces)
    return level in (MISSING, OTHER), numbered, level


def band_labels(edges: Sequence[float]) -> tuple[str, ...]:
    texts = [*(np.format_float_positional(edge, trim="-") for edge in edges), "inf"]
    return tuple(f"[{low}, {high})" for low, high in pairwise(texts))


@dataclass(frozen=True)
class Numeric:
    """A number, held within its training range. With `cuts`, each bin stands at its `centres`."""

    name: str
    low: float
    high: float
    median: float
    has_missing: bool
    # Left edges of the bands that tables show. Every bin lies inside one band.
    bands: tuple[float, ...]
    cuts: tuple[float, ...] = ()
    centres: tuple[float, ...] = ()
    origin: Origin = field(default=Origin.ROW, compare=False)

    def encode(self, values: Any) -> Encoded:
        numbers = numbers_of(self.name, values)
        missing = np.isnan(numbers)
        if self.cuts:
            column = self._bins[1][np.searchsorted(self._bins[0], numbers, side="right")]
        else:
            column = np.clip(numbers, self.low, self.high)
        column[missing] = np.nan if self.has_missing else self.median
        outside = (numbers < self.low) | (numbers > self.high)
        return column, {"missing": missing, "outside": outside}

    @cached_property
    def _bins(self) -> tuple[np.ndarray, np.ndarray]:
        return np.array(self.cuts), np.array(self.centres)

    @property
    def reference(self) -> float:
        return self.median

    @property
    def labels(self) -> tuple[str, ...]:
        bands = band_labels(self.bands)
        return (*bands, MISSING) if self.has_missing else bands

    def positions(self, column: np.ndarray) -> np.ndarray:
        """Each value's place in `labels`."""
        band = np.searchsorted(self.bands[1:], column, side="right")
        return np.where(np.isnan(column), len(self.bands), band)

    def examples(self, count: int) -> np.ndarray:
        return np.linspace(self.low, self.high, count + 2)[1:-1]

    def treatment(self, surprise: str) -> str:
        if surprise == "outside":
            return f"priced as the nearer of {self.low:g} and {self.high:g}"
        if self.has_missing:
            return "priced like the training rows without one"
        return f"priced at the median, {self.median:g}"


@dataclass(frozen=True)
class Levels:
    """A categorical factor or, with `edges`, a number in the user's bands."""

    name: str
    labels: tuple[str, ...]
    # The most exposed level.
    base: int
    # Whether neighbouring levels are alike, as bands and periods are.
    ordered: bool = False
    edges: tuple[float, ...] = ()
    # The rare levels that make up OTHER.
    pooled: tuple[str, ...] = ()
    origin: Origin = field(default=Origin.ROW, compare=False)

    def encode(self, values: Any) -> Encoded:
        if self.edges:
            numbers = numbers_of(self.name, values)
            missing = np.isnan(numbers)
            band = np.searchsorted(self.edges[1:], numbers, side="right")
            column = np.where(missing, self._known.get(MISSING, self.base), band)
            return column.astype(float), {"missing": missing, "outside": numbers < self.edges[0]}
        index, distinct = distinct_texts(values)
        texts = [text if text in self._known else level_of(text) or MISSING for text in distinct]
        # Missing values have the index -1, which is the last of these.
        texts.append(MISSING)
        found = np.array([self._find(text) for text in texts])
        missing = np.array([text == MISSING for text in texts])
        column = np.where(found < 0, self._fallback, found).astype(float)
        return column[index], {"missing": missing[index], "unseen": ((found < 0) & ~missing)[index]}

    @cached_property
    def _known(self) -> dict[str, int]:
        known = {label: position for position, label in enumerate(self.labels)}
        return known | dict.fromkeys(self.pooled, known.get(OTHER, -1))

    @cached_property
    def _known_loosely(self) -> dict[str, int]:
        counts = Counter(_loose(text) for text in self._known)
        return {_loose(text): at for text, at in self._known.items() if counts[_loose(text)] == 1}

    def _find(self, text: str) -> int:
        return (
            self._known[text] if text in self._known else self._known_loosely.get(_loose(text), -1)
        )

    @property
    def _fallback(self) -> int:
        return self._known.get(OTHER, self.base)

    @property
    def reference(self) -> float:
        return float(self.base)

    def positions(self, column: np.ndarray) -> np.ndarray:
        return column.astype(np.intp)

    def examples(self, count: int) -> np.ndarray:
        return np.resize(self.edges or self.labels, count)

    def treatment(self, surprise: str) -> str:
        position = {"outside": 0, "missing": self._known.get(MISSING, self._fallback)}
        return f"priced as {self.labels[position.get(surprise, self._fallback)]!r}"


@dataclass(frozen=True)
class Group(Levels):
    """The column that names each member's group, such as an employer. There may be any number.

    A code is a hash of the group's name, and 0 stands for none. So nothing is learnt or pooled,
    and tables show all groups as one level. Only an estimator that `uses_groups` is given it.
    """

    labels: tuple[str, ...] = ("(all groups)",)
    base: int = 0
    # The codes that a loaded model has a modification for. Any other is then a surprise.
    rated: np.ndarray | None = field(default=None, compare=False)

    def encode(self, values: Any) -> Encoded:
        index, names = levels_of(values)
        codes = np.array([0.0 if name is None else group_code(name) for name in names])
        if self.rated is None:
            return codes[index], {}
        is_new = (codes != 0) & ~np.isin(codes, self.rated)
        return codes[index], {"unseen": is_new[index]}

    def treatment(self, surprise: str) -> str:
        return (
            "or a group too small to rate, priced at the manual rate. "
            "Names must be spelt as in training: 007 is not 7"
        )

    def positions(self, column: np.ndarray) -> np.ndarray:
        return np.zeros(len(column), np.intp)

    def examples(self, count: int) -> np.ndarray:
        """Make up members of no group, since any name would be a real group's or a surprise."""
        return np.full(count, "")


def group_code(name: str) -> float:
    """Hash a name to 53 bits, which a float holds. Of 100,000, two agree once in 2 million runs."""
    digest = hashlib.blake2b(name.encode(errors="replace"), digest_size=8).digest()
    return float(int.from_bytes(digest) >> 11)


Factor = Numeric | Levels
_KINDS: dict[str, type[Factor]] = {"numeric": Numeric, "levels": Levels, "group": Group}


def is_number(factor: Factor) -> bool:
    """Whether the factor's raw values are numbers."""
    return isinstance(factor, Numeric) or bool(factor.edges)


def column_of(factor: Factor) -> Column:
    """Say how the factor's raw values are read. In JSON, only one of 0 and 1 takes `true`."""
    if not is_number(factor):
        return Column(factor.name, "text")
    ends = (factor.low, factor.high) if isinstance(factor, Numeric) else factor.edges
    return Column(factor.name, "number", takes_truths=0 <= min(ends) <= max(ends) <= 1)


def _loose(text: str) -> str:
    """One spelling for what programs write in several: 0.7 and 0.70, a day and its midnight."""
    text = level_of(text) or text
    if text.lower() in ("true", "false"):
        return text.lower()
    if re.fullmatch(r"-?(?:0|[1-9]\d{0,14})\.\d+", text):
        return level_text(float(text))
    return re.sub(r"^(\d{4}-\d\d-\d\d)[ T]00:00:00(?:\.0+)?$", r"\1", text)


def encode(
    factors: Sequence[Factor], columns: Mapping[str, Any], rows: np.ndarray | None = None
) -> tuple[np.ndarray, Surprises]:
    """Encode `columns`, and count the surprises. `rows` says how many each value stands for."""
    codes = []
    marks: Marks = {}
    for factor in factors:
        column, marks[factor.name] = factor.encode(columns[factor.name])
        codes.append(column)
    return np.array(codes).T, count_surprises(marks, rows)


def count_surprises(marks: Marks, rows: np.ndarray | None = None) -> Surprises:
    surprises = Surprises()
    for name, own in marks.items():
        for surprise, marked in own.items():
            if marked.any():
                surprises[name, surprise] = int((marked if rows is None else rows[marked]).sum())
    return surprises


def is_expected(factor: Factor, surprise: str) -> bool:
    """Tell whether it is no news: a new member has no history, and a renewing one ever more."""
    if surprise == "missing":
        return factor.origin.is_history and MISSING in factor.labels
    return factor.origin is Origin.TENURE


def describe_surprises(
    factors: Sequence[Factor], surprises: Mapping[tuple[str, str], int]
) -> list[str]:
    """For each surprise, a sentence with its count and the way it was priced."""
    what = {
        "unseen": "an unseen level",
        "missing": "a missing value",
        "outside": "a value outside the training range",
    }
    by_name = {factor.name: factor for factor in factors}
    sentences = []
    for (name, surprise), count in surprises.items():
        if not is_expected(factor := by_name[name], surprise):
            # The names of the rarest levels are not saved.
            rare = ", or a rare one" if surprise == "unseen" and OTHER in factor.labels else ""
            sentences.append(
                f"{name}: {count} {'row has' if count == 1 else 'rows have'} "
                f"{what[surprise]}{rare}, {factor.treatment(surprise)}."
            )
    return sentences


def factor_as_json(factor: Factor) -> dict[str, Any]:
    """Give all but the origin and the rated groups, which loading a model puts back."""
    fields = dataclasses.asdict(factor)
    del fields["origin"]
    fields.pop("rated", None)
    kinds = [name for name, kind in _KINDS.items() if isinstance(factor, kind)]
    return {"kind": kinds[-1]} | fields


def factor_from_json(saved: Mapping[str, Any]) -> Factor:
    fields: Any = {key: tuple(v) if isinstance(v, list) else v for key, v in saved.items()}
    return _KINDS[fields.pop("kind")](**fields)

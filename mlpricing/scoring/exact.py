"""Factors whose codes keep values as they were read, for the models that ask for that.

Each has the labels and positions of the binned or pooled factor that it stands for, so tables
and checks see no difference. `coarse` gives that factor back, and `coarsened` its codes.
"""

import dataclasses
import hashlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .factors import (
    MISSING,
    OTHER,
    Encoded,
    Factor,
    Levels,
    Numeric,
    factor_as_json,
    factor_from_json,
)
from .values.frames import numbers_of
from .values.levels import levels_of

# A float holds 53 bits, and the place of one of 2,000 levels takes 11.
_BITS = 41
# The texts that this process has encoded, by their fraction. No saved model holds them.
_TEXTS: dict[float, str] = {}


@dataclass(frozen=True)
class ExactNumeric(Numeric):
    """A number that is neither binned nor held within its training range."""

    binned: Any = None

    def encode(self, values: Any) -> Encoded:
        numbers = numbers_of(self.name, values)
        column, marks = self.binned.encode(numbers)
        return np.where(marks["missing"], column, numbers), marks

    def treatment(self, surprise: str) -> str:
        return "left to the model" if surprise == "outside" else super().treatment(surprise)


@dataclass(frozen=True)
class ExactLevels(Levels):
    """Text whose code is the place of its label, plus a fraction that stands for the text."""

    # What a worker needs to read codes that it did not make itself.
    texts: dict[float, str] = field(default_factory=dict, compare=False, repr=False)

    def encode(self, values: Any) -> Encoded:
        places, marks = super().encode(values)
        index, levels = levels_of(values)
        fractions = np.array([self._fraction(level) for level in levels])
        return places + fractions[index], marks

    def texts_of(self, column: np.ndarray) -> np.ndarray:
        """Give back the text of each code, or None where it was missing."""
        codes, which = np.unique(column, return_inverse=True)
        return np.array([self._text(float(code)) for code in codes], object)[which]

    def treatment(self, surprise: str) -> str:
        return "left to the model"

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        _TEXTS.update(self.texts)

    def _fraction(self, text: str | None) -> float:
        fraction = 0.5**_BITS
        if text is not None:
            digest = int.from_bytes(hashlib.blake2b(text.encode(), digest_size=8).digest())
            fraction *= 2 + digest % (2**_BITS - 2)
            _TEXTS[fraction] = self.texts[fraction] = text
        return fraction

    def _text(self, code: float) -> str | None:
        # A whole code, such as the base member's, stands for its label.
        text = _TEXTS.get(code % 1) if code % 1 else self.labels[int(code)]
        if text == OTHER:
            # Only a made-up row has this text, and a regressor must get a real one.
            return (*self.pooled, *self.labels)[0]
        return None if text == MISSING else text


def is_exact(factor: Factor) -> bool:
    return isinstance(factor, ExactNumeric | ExactLevels)


def exact(factor: Factor) -> Factor:
    """Make the factor keep its values as read. The user's own bands stay bands."""
    if type(factor) is Numeric:
        own: dict[str, Any] = _fields(factor, Numeric) | {"cuts": (), "centres": ()}
        return ExactNumeric(**own, binned=factor)
    if type(factor) is Levels and not factor.edges:
        return ExactLevels(**_fields(factor, Levels))
    return factor


def coarse(factor: Factor) -> Factor:
    """Undo `exact`."""
    if isinstance(factor, ExactNumeric):
        return dataclasses.replace(factor.binned, origin=factor.origin)
    if isinstance(factor, ExactLevels):
        return Levels(**_fields(factor, Levels))
    return factor


def coarsened(factor: Factor, column: np.ndarray) -> np.ndarray:
    """Turn the factor's codes into those of its `coarse` form."""
    if isinstance(factor, ExactNumeric):
        return factor.binned.encode(column)[0]
    return np.floor(column) if isinstance(factor, ExactLevels) else column


def codes_for(wanted: Iterable[Factor], factors: Iterable[Factor], codes: np.ndarray) -> np.ndarray:
    """Take the codes of the `wanted` factors, each as fine as it is, from those of `factors`."""
    given = {factor.name: (factor, own) for factor, own in zip(factors, codes.T, strict=True)}
    columns = [
        given[factor.name][1] if is_exact(factor) else coarsened(*given[factor.name])
        for factor in wanted
    ]
    return np.array(columns).reshape(len(columns), len(codes)).T


def saved_factor(factor: Factor) -> dict[str, Any]:
    """Give any factor as JSON. An exact one is saved as its coarse form, with a mark."""
    saved = factor_as_json(coarse(factor))
    return saved | {"exact": True} if is_exact(factor) else saved


def loaded_factor(saved: Mapping[str, Any]) -> Factor:
    factor = factor_from_json({key: value for key, value in saved.items() if key != "exact"})
    return exact(factor) if saved.get("exact") else factor


def _fields(factor: Factor, kind: Any) -> dict[str, Any]:
    return {each.name: getattr(factor, each.name) for each in dataclasses.fields(kind)}

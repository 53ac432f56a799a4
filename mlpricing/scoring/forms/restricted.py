"""The prices of an estimator that was given only some of the factors."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..exact import codes_for
from .base import Form
from .rates import Rates


class RestrictedForm(Form):
    inner: Any

    @property
    def premium_only(self) -> bool:
        return bool(self.inner.premium_only)

    @property
    def used_factors(self) -> tuple[str, ...]:
        return tuple(self.inner.used_factors)

    @property
    def columns(self) -> list[int]:
        """Where the inner estimator's factors stand among all."""
        names = [factor.name for factor in self.factors_]
        return [names.index(factor.name) for factor in self.inner.factors_]

    def estimate(self, codes: np.ndarray) -> Rates:
        return self.inner.price(self._inner_codes(codes))

    def contributions(self, codes: np.ndarray) -> np.ndarray:
        parts = np.zeros((len(codes), codes.shape[1] + 1))
        places = [0, *(column + 1 for column in self.columns)]
        parts[:, places] = self.inner.contributions(self._inner_codes(codes))
        parts[:, 0] += np.log(np.prod(self.balance_))
        return parts

    def _inner_codes(self, codes: np.ndarray) -> np.ndarray:
        return codes_for(self.inner.factors_, self.factors_, codes)

    def save_state(self, folder: Path) -> dict[str, Any]:
        self.inner.save(folder / "inner")
        return {}

    def load_state(self, state: Mapping[str, Any], folder: Path) -> None:
        self.inner = self.load(folder / "inner")

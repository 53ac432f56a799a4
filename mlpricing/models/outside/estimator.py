"""An outside regressor of the cost per unit of exposure, weighted by exposure."""

import inspect
import tempfile
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import sklearn
from sklearn.base import clone
from sklearn.pipeline import Pipeline

from mlpricing.errors import InputError
from mlpricing.models.outside import saving
from mlpricing.models.outside.features import (
    encodes_levels,
    labelled_table,
    numeric_table,
    parts_of,
)
from mlpricing.models.sample import Sample
from mlpricing.models.trial import Trial
from mlpricing.models.wrapping import Adapter
from mlpricing.progress import warn
from mlpricing.scoring.factors import Factor, Numeric
from mlpricing.scoring.forms.rates import Rates

# A regressor may predict nothing or less. No price falls below this share of the mean.
FLOOR = 0.01
# Their losses depend on rows only through weighted sums, and they count no rows.
_EXACT_ON_CELLS = ("LinearRegression", "Ridge", "PoissonRegressor", "TweedieRegressor")
_REHEARSAL_ROWS = 300


class Outside(Adapter):
    """`inner` is the regressor, which learns the pure premium alone."""

    @property
    def premium_only(self) -> bool:
        return True

    @property
    def needs_rows(self) -> bool:
        kind = type(self.inner)
        return not (kind.__module__.startswith("sklearn.") and kind.__name__ in _EXACT_ON_CELLS)

    def check_params(self, factors: Sequence[Factor]) -> None:
        for part in parts_of(self.inner):
            if hasattr(part, "_parameter_constraints"):
                with _explained(""):
                    part._validate_params()

    def rehearse(self, factors: Sequence[Factor], changes: Sequence[Mapping[str, Any]]) -> None:
        """Fit made-up rows, to learn in seconds whether it can be weighted and saved."""
        name, chance = type(self.inner).__name__, np.random.default_rng(0)
        X = self._table(factors, _made_up_codes(factors, chance))
        y, even = chance.gamma(2.0, 50.0, len(X)), np.ones(len(X))
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            with _explained(f"{name} fails on made-up rows: "):
                fitted = _fit(clone(self.inner), X, y, even)
                prices = fitted.predict(X)
                tilted = _fit(clone(self.inner), X, y, y / y.mean()).predict(X)
            if np.array_equal(prices, tilted):
                raise InputError(f"{name} ignores sample_weight, so it would ignore the exposure")
            # What scikit-learn's constraints do not cover shows only in a fit.
            for change in () if hasattr(self.inner, "_parameter_constraints") else changes:
                with _explained(f"search: {name} fails with {change}: "):
                    _fit(clone(self.inner).set_params(**change), X, y, even)
            with tempfile.TemporaryDirectory() as folder, _explained(f"{name} cannot be saved: "):
                types = saving.save_regressor(fitted, Path(folder))["trusted"]
                if not np.allclose(saving.load_regressor(Path(folder)).predict(X), prices, 1e-9, 0):
                    raise InputError("its prices change when it is loaded again")
        for text in (str(each.message) for each in said):
            if "are not used" in text:
                raise InputError(f"{name}: {text[text.find('Parameters') :].strip()}")
        if local := [each for each in types if each.startswith("__main__.")]:
            warn(f"{name}: no other process can load {', '.join(local)}. Move it to a module.")
        elif doubtful := saving.untrusted(types):
            warn(f"{name}: to load it in another process, set {saving.TRUST}={','.join(doubtful)}")

    def learn(self, sample: Sample) -> None:
        exposure, cost = sample["exposure"], sample["cost"]
        rows, records = np.arange(len(sample)), np.ones(len(sample), int)
        if self.needs_rows:
            # Cells are sorted, which would mislead a regressor that holds out its last rows.
            records = np.rint(sample["records"]).astype(int)
            rows = np.random.default_rng(0).permutation(np.repeat(rows, records))
        X = self._table(sample.factors, sample.codes[rows])
        self.floor_ = FLOOR * float(cost.sum() / exposure.sum())
        _fit(self.inner, X, (cost / exposure)[rows], (exposure / records)[rows])

    def estimate(self, codes: np.ndarray) -> Rates:
        premium = self.inner.predict(self._table(self.factors_, codes)) if len(codes) else []
        return Rates.of_parts([np.maximum(np.ravel(premium).astype(float), self.floor_)])

    def tables(self, sample: Sample, trials: Sequence[Trial]) -> dict[str, Any]:
        floored = self.fitted_.premium <= self.floor_ * np.prod(self.balance_) * (1 + 1e-9)
        if (share := np.average(floored, weights=sample["exposure"])) >= 0.01:
            warn(
                f"{type(self.inner).__name__} predicts next to nothing, or less, for {share:.0%} "
                f"of the exposure, which is priced at {FLOOR:.0%} of the mean premium. A Poisson "
                "or Tweedie loss, or larger leaves, would avoid that."
            )
        return {}

    def save_state(self, folder: Path) -> dict[str, Any]:
        return {"floor": self.floor_} | saving.save_regressor(self.inner, folder)

    def load_state(self, state: Mapping[str, Any], folder: Path) -> None:
        self.floor_, self.inner = state["floor"], saving.load_regressor(folder)

    def _table(self, factors: Sequence[Factor], codes: np.ndarray) -> pd.DataFrame:
        return (labelled_table if encodes_levels(self.inner) else numeric_table)(factors, codes)


def seeded(regressor: Any, seed: int) -> Any:
    """`regressor`, made to give the same result in every run and on any number of workers."""
    for part in parts_of(regressor):
        own = part.get_params(deep=False)
        # Outside scikit-learn, no `n_jobs` means every core.
        threads = {} if type(part).__module__.startswith("sklearn.") else {"n_jobs": 1}
        wanted = {"random_state": seed} | threads
        part.set_params(**{name: to for name, to in wanted.items() if own.get(name, 0) is None})
    return regressor


def _fit(regressor: Any, X: pd.DataFrame, y: np.ndarray, weight: np.ndarray) -> Any:
    last, prefix = regressor, ""
    while isinstance(last, Pipeline):
        prefix, last = f"{prefix}{last.steps[-1][0]}__", last.steps[-1][1]
    taken = inspect.signature(last.fit).parameters
    if "sample_weight" not in taken and all(p.kind != p.VAR_KEYWORD for p in taken.values()):
        raise InputError(f"{type(last).__name__} takes no sample_weight, which the exposure needs")
    with sklearn.config_context(enable_metadata_routing=False):
        regressor.fit(X, y, **{f"{prefix}sample_weight": weight})
    return regressor


def _made_up_codes(factors: Sequence[Factor], chance: np.random.Generator) -> np.ndarray:
    count = max(_REHEARSAL_ROWS, *(len(factor.labels) for factor in factors))
    columns = [
        np.r_[[np.nan] * factor.has_missing, np.linspace(factor.low, factor.high, 50)]
        if isinstance(factor, Numeric)
        else np.arange(len(factor.labels), dtype=float)
        for factor in factors
    ]
    return np.column_stack([chance.permutation(np.resize(each, count)) for each in columns])


@contextmanager
def _explained(opening: str) -> Iterator[None]:
    """Whatever another library raises, as bad input with the first line of its message."""
    try:
        yield
    except Exception as error:
        cause = str(error).strip().partition("\n")[0] or type(error).__name__
        raise InputError(f"{opening}{cause}") from error

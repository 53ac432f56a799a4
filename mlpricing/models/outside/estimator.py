"""An outside regressor of the cost per unit of exposure, weighted by exposure."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd

from mlpricing.errors import InputError
from mlpricing.models.floor import FLOOR, warn_of_floor
from mlpricing.models.outside import privacy, saving
from mlpricing.models.outside.calling import RegressorRows, explained, fit, fresh, parts_of, predict
from mlpricing.models.outside.features import TABLES, guessed_input, released_input
from mlpricing.models.outside.rehearsal import rehearse
from mlpricing.models.sample import Sample
from mlpricing.models.trial import Trial
from mlpricing.models.wrapping import Adapter
from mlpricing.progress import warn
from mlpricing.scoring.factors import Factor
from mlpricing.scoring.forms.rates import Rates

# Their losses depend on rows only through weighted sums, and they count no rows.
_EXACT_ON_CELLS = ("LinearRegression", "Ridge", "PoissonRegressor", "TweedieRegressor")


class Outside(Adapter):
    """`inner` is the regressor, which learns the pure premium alone.

    `input` names its table in `TABLES`, whose columns follow `order`.
    """

    def __init__(
        self, inner: Any = None, input: str | None = None, order: Sequence[str] = (), seed: int = 0
    ) -> None:
        self.inner = inner
        self.input = input
        self.order = order
        self.seed = seed

    def __sklearn_clone__(self) -> Self:
        return type(self)(fresh(self.inner), self.input, self.order, self.seed)

    @property
    def premium_only(self) -> bool:
        return True

    @property
    def needs_rows(self) -> bool:
        kind = type(self.inner)
        return not (kind.__module__.startswith("sklearn.") and kind.__name__ in _EXACT_ON_CELLS)

    @property
    def saved_format(self) -> int:
        is_sorted = self._columns(self.factors_) == list(range(len(self.factors_)))
        if is_sorted and self._input == released_input(self.inner) and saving.is_plain(self.inner):
            return super().saved_format
        return 3

    def check_params(self, factors: Sequence[Factor]) -> None:
        for part in parts_of(self.inner):
            if hasattr(part, "_parameter_constraints"):
                with explained(""):
                    part._validate_params()

    def try_on(self, sample: Sample, changes: Sequence[Mapping[str, Any]]) -> None:
        rehearse(self.inner, self._rows(sample), changes, self.seed)

    def learn(self, sample: Sample) -> None:
        rows = self._rows(sample)
        self.floor_ = FLOOR * float(sample["cost"].sum() / sample["exposure"].sum())
        with explained(f"{type(self.inner).__name__} fails: "):
            fit(self.inner, rows, self.seed)
        privacy.drop_figures_of_rows(self.inner, rows)

    def estimate(self, codes: np.ndarray) -> Rates:
        if not len(codes):
            return Rates.of_parts([np.empty(0)])
        name = type(self.inner).__name__
        with explained(f"{name} cannot price these rows: "):
            premium = predict(self.inner, self._table(self.factors_, codes))
        if unpriced := int((np.isnan(premium) | (premium == np.inf)).sum()):
            raise InputError(f"{name} predicts no number for {unpriced:,} combinations of factors")
        return Rates.of_parts([np.maximum(premium, self.floor_)])

    def tables(self, sample: Sample, trials: Sequence[Trial]) -> dict[str, Any]:
        name = type(self.inner).__name__
        premium = self.fitted_.premium / np.prod(self.balance_)
        remedy = "A Poisson or Tweedie loss, or larger leaves, would avoid that."
        warn_of_floor(f"{name} predicts", premium <= self.floor_ * (1 + 1e-9), sample, remedy)
        if self.needs_rows and (count := privacy.costs_given_away(self.inner, sample, premium)):
            least = sample.cells.small.min_members
            warn(
                f"{name} holds or predicts the own cost of {count:,} single members, and whoever "
                f"has the saved model can read them. Let each leaf hold min_members, as with "
                f"`min_samples_leaf: {least}`."
            )
        return {}

    def save_state(self, folder: Path) -> dict[str, Any]:
        state = {"floor": self.floor_, "input": self._input, "order": self.order, "seed": self.seed}
        return state | saving.save_regressor(self.inner, folder)

    def load_state(self, state: Mapping[str, Any], folder: Path) -> None:
        self.floor_ = state["floor"]
        self.inner = saving.load_regressor(folder)
        self.input = state.get("input") or released_input(self.inner)
        self.order = state.get("order", ())
        self.seed = state.get("seed", 0)

    @property
    def _input(self) -> str:
        return self.input or guessed_input(self.inner)

    def _columns(self, factors: Sequence[Factor]) -> list[int]:
        places = {name: place for place, name in enumerate(self.order)}
        return sorted(range(len(factors)), key=lambda at: places.get(factors[at].name, len(places)))

    def _table(self, factors: Sequence[Factor], codes: np.ndarray) -> pd.DataFrame:
        return TABLES[self._input]([(factors[at], codes[:, at]) for at in self._columns(factors)])

    def _rows(self, sample: Sample) -> RegressorRows:
        exposure = sample["exposure"]
        cells = np.arange(len(sample))
        records = np.ones(len(sample), int)
        if self.needs_rows:
            # Cells are sorted, which would mislead a regressor that holds out its last rows.
            records = np.rint(sample["records"]).astype(int)
            cells = np.random.default_rng(0).permutation(np.repeat(cells, records))
        return RegressorRows(
            self._table(sample.factors, sample.codes[cells]),
            (sample["cost"] / exposure)[cells],
            (exposure / records)[cells],
        )

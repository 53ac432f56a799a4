"""What every fitted estimator is to those who only want its prices."""

from collections.abc import Callable, Mapping, Sequence
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from .. import storage
from ..built_in import form_of
from ..exact import is_exact, loaded_factor
from ..factors import Factor
from .rates import RatePair, Rates, checked
from .state import from_json, to_json

STATE_FILE = "estimator.json"

_BASE_STATE = ("factors_", "stand_ins_", "balance_", "frequency_limit_", "fitted_")


class Form:
    """A fitted estimator's state, and the prices of encoded rows from it."""

    factors_: tuple[Factor, ...]
    # For each column with levels that had no exposure, the level that prices each level.
    stand_ins_: dict[int, list[int]]
    # The multipliers that bring frequency and severity to the training totals.
    balance_: tuple[float, float]
    # Where a row counts one user at most and the model would say more: the highest frequency,
    # and the multiplier that gives the others what was cut off.
    frequency_limit_: Sequence[float] | None = None

    @property
    def saved_format(self) -> int:
        """The oldest format that can hold it."""
        if self.frequency_limit_ or any(map(is_exact, self.factors_)):
            return 3
        return storage.USUAL_FORMAT

    @property
    def premium_only(self) -> bool:
        """Whether only the product of its two rates means anything, so that neither is shown."""
        return False

    @property
    def used_factors(self) -> tuple[str, ...]:
        """The names of the factors on which its prices may depend."""
        return tuple(factor.name for factor in self.factors_)

    def estimate(self, codes: np.ndarray) -> RatePair:
        """Positive frequency and severity before rebalancing. Every level had training exposure."""
        raise NotImplementedError

    def price(self, codes: np.ndarray) -> Rates:
        """The rebalanced frequency and severity of encoded rows."""
        rates = checked(self.estimate(standing_in(codes, self.stand_ins_)), len(codes))
        return self._limited(rates.times(*self.balance_))

    def _limited(self, rates: Rates) -> Rates:
        """Hold the frequency to its limit. Severity makes up for it, so no premium moves."""
        if not self.frequency_limit_:
            return rates
        most, on_others = self.frequency_limit_
        frequency = np.minimum(rates.frequency * on_others, most)
        return Rates(frequency, rates.premium / frequency)

    def contributions(self, codes: np.ndarray) -> np.ndarray:
        """The log pure premium of each row in parts: a base, then one for each factor.

        By default the factors move one at a time from their base level or median to the row's.
        """
        return self.stepwise(codes, lambda rates: rates.premium)

    def stepwise(self, codes: np.ndarray, figure: Callable[[Rates], np.ndarray]) -> np.ndarray:
        """The log of `figure` for the base member, then its change as each factor moves."""
        moved = np.tile([factor.reference for factor in self.factors_], (len(codes), 1))
        logs = [np.log(figure(self.price(moved)))]
        for column in range(codes.shape[1]):
            moved[:, column] = codes[:, column]
            logs.append(np.log(figure(self.price(moved))))
        return np.diff(np.column_stack(logs), prepend=0.0)

    def save_state(self, folder: Path) -> dict[str, Any]:
        """What `estimate` needs, as JSON. It may also write files in `folder`."""
        return {
            name: to_json(value, f"{type(self).__name__}.{name}")
            for name, value in vars(self).items()
            if name.endswith("_") and not name.startswith("_") and name not in _BASE_STATE
        }

    def load_state(self, state: Mapping[str, Any], folder: Path) -> None:
        """Take back what `save_state` gave."""
        for name, value in state.items():
            setattr(self, name, from_json(value))

    def save(self, folder: str | Path) -> None:
        """Only an estimator saves itself. A form that holds others calls theirs."""
        raise NotImplementedError

    @classmethod
    def load(cls, folder: str | Path) -> Any:
        """The estimator that was saved in `folder`, whatever its class."""
        folder = Path(folder)
        with storage.loading(folder):
            saved = storage.read_json(folder / STATE_FILE)
            storage.check_format(saved["format"], folder)
            form = cls._unfitted(saved, folder)
            form.factors_ = tuple(map(loaded_factor, saved["factors"]))
            form.frequency_limit_ = saved.get("frequency_limit")
            form.stand_ins_ = {int(at): to for at, to in saved["stand_ins"].items()}
            form.balance_ = (saved["balance"][0], saved["balance"][1])
            form.load_state(saved["state"], folder)
        return form

    @staticmethod
    def _unfitted(saved: Mapping[str, Any], folder: Path) -> "Form":
        """An instance of the class that `saved` names, with its parameters."""
        name = saved["estimator"]
        if (target := form_of(name)) is None:
            raise InputError(f"{folder}: the estimator {name!r} needs the package mlpricing")
        module, _, kind = target.partition(":")
        form = getattr(import_module(f".{module}", __package__), kind)()
        vars(form).update(saved["params"])
        return form


def standing_in(codes: np.ndarray, stand_ins: Mapping[int, Sequence[int]]) -> np.ndarray:
    if stand_ins:
        codes = codes.copy(order="K")
        for column, levels in stand_ins.items():
            codes[:, column] = np.take(levels, codes[:, column].astype(np.intp))
    return codes

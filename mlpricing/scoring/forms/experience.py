"""The prices of another model, times the modification of each member's group."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .. import storage
from .base import Form
from .rates import Rates


class ExperienceForm(Form):
    # The name of the `Group` factor.
    group: Any
    teacher_: Form
    # The codes of the groups that have a modification, in order, and those modifications.
    groups_: np.ndarray
    modifications_: np.ndarray
    # None where nothing is pooled.
    pooling_point_: float | None

    @property
    def premium_only(self) -> bool:
        return hasattr(self, "teacher_") and self.teacher_.premium_only

    @property
    def used_factors(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys([*self.teacher_.used_factors, self._name]))

    @property
    def saved_format(self) -> int:
        return storage.FORMAT

    def rated_groups(self, name: str) -> np.ndarray:
        """List the codes of the factor `name` that it, or a teacher of its kind, modifies."""
        own = self.groups_ if name == self._name else np.empty(0)
        if isinstance(self.teacher_, ExperienceForm):
            return np.union1d(own, self.teacher_.rated_groups(name))
        return own

    def estimate(self, codes: np.ndarray) -> Rates:
        return self.teacher_.price(codes).times(1.0, self.modification(codes))

    def modification(self, codes: np.ndarray) -> np.ndarray:
        """Give each row's modification, which is 1 for a group without one."""
        groups = codes[:, self._column]
        place = np.searchsorted(self.groups_, groups)
        is_rated = np.append(self.groups_, np.nan)[place] == groups
        return np.where(is_rated, np.append(self.modifications_, 1.0)[place], 1.0)

    def contributions(self, codes: np.ndarray) -> np.ndarray:
        parts = self.teacher_.contributions(codes)
        parts[:, 0] += np.log(np.prod(self.balance_))
        parts[:, self._column + 1] += np.log(self.modification(codes))
        return parts

    @property
    def _name(self) -> str:
        return str(self.group)

    @property
    def _column(self) -> int:
        return [factor.name for factor in self.factors_].index(self._name)

    def save_state(self, folder: Path) -> dict[str, Any]:
        self.teacher_.save(folder / "teacher")
        return {
            "groups": self.groups_,
            "modifications": self.modifications_,
            "pooling_point": self.pooling_point_,
        }

    def load_state(self, state: Mapping[str, Any], folder: Path) -> None:
        self.teacher_ = self.load(folder / "teacher")
        self.pooling_point_ = state["pooling_point"]
        self.groups_ = np.array(state["groups"], float)
        self.modifications_ = np.array(state["modifications"], float)

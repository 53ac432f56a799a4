"""The premium at which a member renews, where increases are limited."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import InputError


@dataclass(frozen=True)
class Renewal:
    # The members' column that holds their premium in force.
    column: str
    max_increase: float
    # The rise of the base rate that makes up for what the limit holds back.
    uplift: float

    def premium(self, commercial: np.ndarray, current: np.ndarray) -> np.ndarray:
        """Give the renewal premium. A member without a premium in force pays the commercial one."""
        current = np.asarray(current, float)
        if (current < 0).any():
            raise InputError(
                f"column {self.column!r}: a premium in force cannot be {np.nanmin(current):g}. "
                "Leave it empty for a new member."
            )
        limited = np.minimum(commercial * self.uplift, current * (1 + self.max_increase))
        return np.where(current > 0, limited, commercial)

    def as_json(self) -> dict[str, Any]:
        return dataclasses.asdict(self)

    @classmethod
    def from_json(cls, saved: Mapping[str, Any]) -> "Renewal":
        return cls(**saved)

"""What moving from one model's prices to another's does to members."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from mlpricing.scoring.values.headers import factor_header

# Changes are tallied in steps of this size in their logarithm, so that memory stays bounded.
_STEP = 1e-5
_SHARES = (0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99)


@dataclass
class Impact:
    """Running sums over rows. `labels` holds the levels of each factor of the pricing matrix."""

    labels: Mapping[str, Sequence[str]]
    _cells: pd.DataFrame | None = None
    _steps: pd.Series = field(default_factory=lambda: pd.Series(dtype=float))

    def add(
        self,
        positions: Mapping[str, np.ndarray],
        exposure: np.ndarray,
        before: np.ndarray,
        after: np.ndarray,
    ) -> None:
        amounts = {"exposure": exposure, "before": before * exposure, "after": after * exposure}
        cells = pd.DataFrame(amounts).groupby([positions[name] for name in self.labels]).sum()
        self._cells = cells if self._cells is None else self._cells.add(cells, fill_value=0)
        steps = pd.Series(exposure).groupby(np.round(np.log(after / before) / _STEP)).sum()
        self._steps = self._steps.add(steps, fill_value=0).sort_index()

    @property
    def totals(self) -> tuple[float, float]:
        """The total premium before and after."""
        assert self._cells is not None
        return float(self._cells["before"].sum()), float(self._cells["after"].sum())

    @property
    def spread(self) -> dict[str, float]:
        """The least price change, its percentiles by exposure, and the greatest."""
        changes = np.expm1(self._steps.index.to_numpy(float) * _STEP)
        below = self._steps.cumsum().to_numpy() / self._steps.sum()
        inner = {f"{share:.0%}": float(changes[np.searchsorted(below, share)]) for share in _SHARES}
        return {"least": float(changes[0]), **inner, "most": float(changes[-1])}

    @property
    def cells(self) -> pd.DataFrame:
        """Each cell's exposure, mean premiums and change, from the one that moves most."""
        assert self._cells is not None
        exposure, before, after = (self._cells[name].to_numpy() for name in self._cells)
        figures = pd.DataFrame(
            {"exposure": exposure, "before": before / exposure, "after": after / exposure}
            | {"change": after / before - 1}
        )
        levels = {
            factor_header(name, figures): np.take(labels, self._cells.index.get_level_values(place))
            for place, (name, labels) in enumerate(self.labels.items())
        }
        table = pd.concat([pd.DataFrame(levels), figures], axis=1)
        order = np.argsort(-np.abs(np.log(after / before)), kind="stable")
        return table.iloc[order].reset_index(drop=True)

"""The training cells and their folds, as every worker holds them."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mlpricing.data.training.cells import Cells
from mlpricing.errors import InputError
from mlpricing.models.base import PricingEstimator
from mlpricing.models.sample import Sample


@dataclass
class Folding:
    """`rows` holds the same data with only identical rows pooled, if any estimator needs that."""

    cells: Cells
    # Each cell's row in the pricing matrix.
    groups: np.ndarray
    rows: Cells | None = None
    _samples: dict[Any, Any] = field(default_factory=dict, repr=False)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_samples": {}}

    @property
    def count(self) -> int:
        return self.cells.folds.count

    def whole(self, estimator: PricingEstimator, benefit: str) -> Sample:
        return self._kept(estimator, benefit, None, None)

    def fold(
        self, estimator: PricingEstimator, benefit: str, draw: int, fold: int
    ) -> tuple[Sample, Sample]:
        """The sample that `estimator` fits, and the held-out cells, which all estimators share."""
        return self._kept(estimator, benefit, draw, fold)

    def check(self) -> None:
        """Refuse data that leaves a fold empty, or without a claim to learn from."""
        for benefit in self.cells.benefits:
            whole = Sample(self.cells, benefit)
            what = f"the benefit {benefit!r}" if len(self.cells.benefits) > 1 else "the data"
            if not whole["paid_claims"].any():
                raise InputError(f"{what} has no training row with both claims and cost")
            for draw in {0, self.cells.folds.scoring_draw}:
                for train, held in (whole.split(draw, fold) for fold in range(self.count)):
                    if not len(held) or not train["paid_claims"].any():
                        raise InputError(
                            f"cv.folds: {what} has too few members with claims for {self.count} "
                            f"folds: {whole['paid_rows'].sum():.0f} of its "
                            f"{whole['rows'].sum():.0f} training rows have claims and cost"
                        )

    def _kept(
        self, estimator: PricingEstimator, benefit: str, draw: int | None, fold: int | None
    ) -> Any:
        # Samples cache what trials share. One search's are dropped when other work begins.
        owner = type(estimator), benefit
        if self._samples.get("owner") != owner:
            self._samples = {"owner": owner}
        key = estimator.needs_rows, draw, fold
        if key not in self._samples:
            cells = Sample(self.cells, benefit)
            own = Sample(self.rows, benefit) if self.rows and estimator.needs_rows else cells
            if draw is None or fold is None:
                self._samples[key] = own
            else:
                self._samples[key] = own.split(draw, fold)[0], cells.split(draw, fold)[1]
        return self._samples[key]

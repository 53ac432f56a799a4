"""The training cells and their folds, as every worker holds them."""

import dataclasses
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from mlpricing.config.metric import DEFAULT_METRIC, METRICS, Metric
from mlpricing.data.training.capacity import FEWEST_CLAIM_ROWS
from mlpricing.data.training.cells import Cells
from mlpricing.data.training.rows import Rows
from mlpricing.errors import UnusableRows
from mlpricing.evaluation.pricing.own_metric import OwnMetric
from mlpricing.models.base import PricingEstimator
from mlpricing.models.metrics import score
from mlpricing.models.sample import Sample
from mlpricing.progress import warn
from mlpricing.scoring.forms.rates import Rates


@dataclass
class FoldedCells:
    """`rows` holds the same data with only identical rows pooled, if any estimator needs that."""

    cells: Cells
    # Each cell's row in the pricing matrix.
    groups: np.ndarray
    rows: Cells | None = None
    # The one that tunes and ranks.
    metric: Metric = METRICS[DEFAULT_METRIC]
    own_metric: OwnMetric | None = None
    _samples: dict[Any, Any] = field(default_factory=dict, repr=False)

    def __getstate__(self) -> dict[str, Any]:
        # Workers need each costly row only to tune by `mae`, which asks for each benefit's costs.
        cells = self.cells
        if cells.costly and len(cells.costly.cost) == 1:
            cells = dataclasses.replace(cells, costly=None)
        return vars(self) | {"_samples": {}, "cells": cells}

    @property
    def count(self) -> int:
        return self.cells.folds.count

    def whole(self, estimator: PricingEstimator, benefit: str) -> Sample:
        return self._kept(estimator, benefit, None, None)

    def fold(
        self, estimator: PricingEstimator, benefit: str, draw: int, fold: int
    ) -> tuple[Sample, Sample]:
        """Give the sample that `estimator` fits, and the held-out cells, which all share."""
        return self._kept(estimator, benefit, draw, fold)

    def score(self, held: Sample, rates: Rates, premium_only: bool) -> dict[str, float]:
        """Compute every metric of the prices of some of the cells."""
        premium = rates.premium
        scores = score(held, None if premium_only else rates, self.groups[held.index], premium)
        if self.own_metric:
            scores[self.metric.name] = self.own_metric.of_cells(held, premium)
        return scores

    def ranked_by(self, metric: Metric, rows: Rows) -> "FoldedCells":
        """Set the metric, for the `rows` that these cells are of. One of the user's is tried."""
        if metric.function is None:
            return dataclasses.replace(self, metric=metric)
        own = OwnMetric.on(metric.function, rows, self.cells)
        whole = Sample(self.cells, None)
        flat = whole["cost"].sum() / whole["exposure"].sum()
        if flat:
            for premium in (np.full(len(whole), flat), flat * np.linspace(0.5, 2, len(whole))):
                own.of_cells(whole, premium)
        return dataclasses.replace(self, metric=metric, own_metric=own)

    @cached_property
    def thin_benefits(self) -> list[str]:
        """The benefits that are priced flat: they have too few claims, and others have enough."""
        thin = [each for each in self.cells.benefits if each in (*self._few, *self._unspread)]
        return thin if len(thin) < len(self.cells.benefits) else []

    @property
    def fitted_benefits(self) -> list[str]:
        return [benefit for benefit in self.cells.benefits if benefit not in self.thin_benefits]

    def check(self) -> None:
        """Refuse data that leaves a fold empty, or without a claim to learn from."""
        for benefit in self.fitted_benefits:
            what = f"the benefit {benefit!r}" if len(self.cells.benefits) > 1 else "the data"
            if not self._claim_rows(benefit):
                raise UnusableRows(f"{what} has no training row with both claims and cost")
            if benefit in self._unspread:
                raise UnusableRows(
                    f"cv.folds: {what} has too few members with claims for {self.count} "
                    f"folds: {self._claim_rows(benefit):.0f} of its "
                    f"{Sample(self.cells, benefit)['records'].sum():.0f} training rows have "
                    "claims and cost"
                )
        for benefit in self.thin_benefits:
            if benefit not in self._few:
                warn(f"the benefit {benefit!r} is priced flat: all its claims lie in one fold")

    @cached_property
    def _few(self) -> list[str]:
        """The benefits of which the summary of the data warns."""
        return [each for each in self.cells.benefits if self._claim_rows(each) < FEWEST_CLAIM_ROWS]

    @cached_property
    def _unspread(self) -> list[str]:
        return [each for each in self.cells.benefits if not self._fills_the_folds(each)]

    def _claim_rows(self, benefit: str) -> float:
        own = Sample(self.cells, benefit)
        return float(own["paid_rows"] @ (own["records"] / own["rows"]))

    def _fills_the_folds(self, benefit: str) -> bool:
        whole = Sample(self.cells, benefit)
        draws = {0, self.cells.folds.scoring_draw}
        splits = (whole.split(draw, fold) for draw in draws for fold in range(self.count))
        return all(len(held) and train["paid_claims"].any() for train, held in splits)

    def _kept(
        self, estimator: PricingEstimator, benefit: str, draw: int | None, fold: int | None
    ) -> Any:
        # Samples cache what trials share. They are dropped when other work or other folds begin.
        owner = (estimator.cache_owner, benefit)
        kept = self._samples
        other_folds = draw is not None and kept.setdefault("draw", draw) != draw
        if kept.get("owner") != owner or other_folds:
            kept = self._samples = {"owner": owner}
        key = estimator.needs_rows, draw, fold
        if key in kept:
            return kept[key]
        cells = Sample(self.cells, benefit)
        if draw is None or fold is None:
            own = Sample(self.rows, benefit) if self.rows and estimator.needs_rows else cells
            return kept.setdefault(key, own)
        train = self.whole(estimator, benefit).split(draw, fold)[0]
        return kept.setdefault(key, (train, cells.split(draw, fold)[1]))

"""The step that tunes the models, scores them on the test rows, and fits those that are saved."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from mlpricing.data.database import return_freed_memory
from mlpricing.data.training.cells import collapse
from mlpricing.evaluation.gaps import PairedLosses
from mlpricing.evaluation.pricing.folding import FoldedCells
from mlpricing.evaluation.pricing.held_out import HeldOut
from mlpricing.evaluation.pricing.repeats import cross_validated
from mlpricing.evaluation.pricing.results import ModelResult, fitted_model
from mlpricing.evaluation.pricing.sweep import SweptModel, refit, sweep
from mlpricing.evaluation.pricing.tuning import Tuner
from mlpricing.evaluation.production.segments import SegmentSums
from mlpricing.evaluation.workers.executor import Executor
from mlpricing.models.sample import Sample
from mlpricing.premium.controls import own_rates, with_fitted_levels
from mlpricing.premium.matrix import matrix_rows, pricing_matrix
from mlpricing.progress import say, warn
from mlpricing.report.answer import PriceCheck
from mlpricing.report.page import Chapter
from mlpricing.scoring.factors import describe_surprises
from mlpricing.scoring.forms.rates import Rates
from mlpricing.scoring.model import PricingModel
from mlpricing.tasks.base import Workspace
from mlpricing.tasks.pricing.reading import PricingInputs, TrainingCells


@dataclass(frozen=True)
class TestScores:
    """By label: the test cells with a model's prices, and its scores. Empty without test rows.

    Of a model of the premium alone, only the product of the two rates means anything.
    """

    prices: Mapping[str, tuple[Sample, Rates]] = field(default_factory=dict)
    scores: Mapping[str, dict[str, float]] = field(default_factory=dict)
    held_out: HeldOut | None = None


@dataclass(frozen=True, kw_only=True)
class RankedModels:
    """The models, best first. `training` has the rows that the saved ones are fitted on."""

    models: Sequence[SweptModel]
    # By label.
    losses: Mapping[str, PairedLosses]
    training: TrainingCells
    # The training cells at their out-of-fold prices.
    folded: HeldOut
    tested: TestScores


@dataclass(frozen=True, kw_only=True)
class PricingFit:
    """All that fitting found. Nothing of it is written yet."""

    # With the linked experiments taken in.
    inputs: PricingInputs
    ranking: RankedModels
    # Best first.
    results: Sequence[ModelResult]
    # The sums by each of `data.segments`, and what the checks of the best model found.
    segments: Sequence[SegmentSums]
    checks: Sequence[PriceCheck]
    # What was warned of while fitting.
    doubts: Sequence[str]
    # For a chapter that needs a fit of its own.
    executor: Executor

    def result(self, label: str) -> ModelResult:
        return {result.label: result for result in self.results}[label]


@dataclass(frozen=True)
class Exhibit:
    """What one subject adds to a run's output."""

    # By its path in the run's folder: a DataFrame, a dict or text.
    tables: Mapping[str, Any] = field(default_factory=dict)
    # Draws its chapters of the report.
    chapters: Callable[[], Sequence[Chapter]] = list
    # By label, further columns of the leaderboard.
    metrics: Mapping[str, Mapping[str, float]] = field(default_factory=dict)
    # What it has to say in the report's opening.
    checks: Sequence[PriceCheck] = ()


def rank_models(inputs: PricingInputs, workspace: Workspace) -> RankedModels:
    """Tune and rank the models, score them on the test rows, and refit them if asked."""
    experiment = inputs.experiment
    first = inputs.training
    say(f"{first.sample['records'].sum():,.0f} training rows make {len(first.sample):,} cells")
    tuner = Tuner(
        first.folding,
        workspace.executor,
        experiment.tuning,
        experiment.seed,
        workspace.journal,
    )
    return_freed_memory(first.rows.connection)
    swept = sweep(tuner, inputs.models)
    return_freed_memory(first.rows.connection)
    swept, losses = cross_validated(workspace.executor, first.rows, first.folding, swept)
    prices = {model.spec.label: model.out_of_fold for model in swept}
    folded = HeldOut.of_rows(first.rows, prices, first.folding.cells.small)
    tested = _test(inputs, swept)
    return_freed_memory(first.rows.connection)
    training = first
    if experiment.refit and tested.prices:
        training = inputs.training_on(inputs.prepared, with_test_rows=True)
        swept = refit(swept, first.folding, training.folding)
    return RankedModels(
        models=swept, losses=losses, training=training, folded=folded, tested=tested
    )


def _test(inputs: PricingInputs, swept: Sequence[SweptModel]) -> TestScores:
    """Score each model on the test rows, with controls at their own levels as in the folds."""
    rows = inputs.prepared.test
    template = inputs.training.template
    if not rows.one("count(*)")[0]:
        return TestScores()
    rows = with_fitted_levels(rows, template)
    cells = collapse(rows, template.factors, costly=True)
    unseen = {
        (name, kind): count
        for (name, kind), count in cells.surprises.items()
        if kind == "unseen" and name not in template.held
    }
    for sentence in describe_surprises(template.factors, unseen):
        warn(f"among the test rows, {sentence}")
    sample = Sample(cells, None)
    groups = matrix_rows(cells.factors, cells.codes, inputs.experiment.matrix_by).groups
    folding = FoldedCells(cells, groups).ranked_by(inputs.experiment.ranking, rows)
    later = inputs.experiment.split.from_period is not None
    prices = {}
    scores = {}
    for model in swept:
        priced = fitted_model(model, template)
        period = inputs.training.period
        rates = Rates(*own_rates(priced, period, sample.codes, sample.insured_value, later))
        prices[model.spec.label] = sample, rates
        scores[model.spec.label] = folding.score(sample, rates, priced.premium_only)
    as_one_fold = {label: [own] for label, own in prices.items()}
    held_out = HeldOut.of_rows(rows, as_one_fold, inputs.training.folding.cells.small)
    return TestScores(prices, scores, held_out)


def matrix_of(model: PricingModel, training: TrainingCells) -> pd.DataFrame:
    """Build the model's pricing matrix over the training cells."""
    extra: dict[str, np.ndarray] = {}
    for benefit, estimator in model.estimators.items():
        own = training.folding.whole(estimator, benefit)
        groups = matrix_rows(own.factors, own.codes, list(training.grid.labels)).groups
        # An estimator knows nothing of controls held, caps or insured values. Its own figures for
        # a row of the matrix are scaled as its mean premium there is.
        if columns := estimator.cell_columns(own, groups):
            fitted = estimator.price(own.codes).premium
            served = np.multiply(*model.benefit_rates(own.codes, own.insured_value)[benefit])
            scale = np.divide(*(np.bincount(groups, p * own["exposure"]) for p in (served, fitted)))
            prefix = f"{benefit}_" if len(model.estimators) > 1 else ""
            extra |= {f"{prefix}{name}": values * scale for name, values in columns.items()}
    sample = training.sample
    prices = model.price(sample.codes, sample.insured_value)
    return pricing_matrix(training.grid, sample, prices, extra)

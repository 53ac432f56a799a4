"""Fitting a tuned estimator: on fresh folds for its `cv_` figures, and on all training rows."""

import dataclasses
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from sklearn.base import clone

from mlpricing.evaluation.pricing.folding import FoldedCells
from mlpricing.evaluation.workers.executor import Executor
from mlpricing.models.base import Peer, PricingEstimator
from mlpricing.models.sample import Sample
from mlpricing.models.trial import Trial
from mlpricing.progress import unwarned
from mlpricing.scoring.forms.rates import Rates
from mlpricing.scoring.model import over_benefits


@dataclass(frozen=True)
class Fit:
    """One fit for one benefit. `excess` is as in `PricingModel`."""

    estimator: PricingEstimator
    excess: float
    seconds: float
    # A fold's fit has the held-out cells' prices; the whole one has what it tells of itself.
    held: Rates | None = None
    tables: dict[str, Any] = field(default_factory=dict)
    metrics: dict[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class Fits:
    whole: Fit
    folds: Sequence[Fit]


@dataclass(frozen=True)
class _Job:
    estimator: PricingEstimator
    benefit: str
    fold: int | None
    # Each peer, fitted on this job's rows, and its held-out prices in the folds that may be used.
    peers: Mapping[str, tuple[PricingEstimator, Mapping[int, Rates]]]
    trials: Sequence[Trial] = ()


def fit_everywhere(
    executor: Executor,
    folding: FoldedCells,
    estimator: PricingEstimator,
    benefit: str,
    trials: Sequence[Trial],
    peers: Mapping[str, Fits],
) -> Fits:
    """Fit the estimator on all the cells, and without each fold."""
    jobs = [_job(folding, estimator, benefit, fold, peers) for fold in range(folding.count)]
    first = dataclasses.replace(_job(folding, estimator, benefit, None, peers), trials=trials)
    whole, *folds = executor.map(_fit, [first, *jobs], folding, estimator.traits.suits_threads)
    return Fits(whole, folds)


def fit_folds(
    executor: Executor,
    folding: FoldedCells,
    estimator: PricingEstimator,
    benefit: str,
    peers: Mapping[str, Fits],
) -> list[Fit]:
    """Fit the estimator without each fold."""
    jobs = [_job(folding, estimator, benefit, fold, peers) for fold in range(folding.count)]
    return list(executor.map(_fit, jobs, folding, estimator.traits.suits_threads))


def _job(
    folding: FoldedCells,
    estimator: PricingEstimator,
    benefit: str,
    fold: int | None,
    peers: Mapping[str, Fits],
) -> _Job:
    # What a fold's fit learns from its peers must not come from that fold, nor from its future.
    usable = list(range(folding.count))
    if fold is not None and folding.cells.folds.rolling:
        usable = usable[:fold]
    elif fold is not None:
        usable.remove(fold)
    given = {}
    for label, fits in peers.items():
        fit = fits.whole if fold is None else fits.folds[fold]
        prices = {other: held for other in usable if (held := fits.folds[other].held)}
        given[label] = fit.estimator, prices
    return _Job(estimator, benefit, fold, given)


def fit_whole(
    estimator: PricingEstimator, sample: Sample, trials: Sequence[Trial], peers: Mapping[str, Peer]
) -> Fit:
    start = time.perf_counter()
    fitted = clone(estimator).fit_sample(sample, peers)
    seconds = time.perf_counter() - start
    tables = fitted.tables(sample, trials)
    return Fit(fitted, _excess(fitted, sample), seconds, tables=tables, metrics=fitted.metrics())


def held_out(folding: FoldedCells, benefit: str | None, fold: int) -> Sample:
    return Sample(folding.cells, benefit).split(folding.cells.folds.scoring_draw, fold)[1]


def out_of_fold(folding: FoldedCells, fits: Sequence[Fits]) -> list[tuple[Sample, Rates]]:
    """Pair each fold's actual sums with a model's prices, from its `fits` of each benefit."""
    found = []
    for fold in range(folding.count):
        held = held_out(folding, None, fold)
        rates = []
        for fit in (own.folds[fold] for own in fits):
            assert fit.held is not None
            rates.append(fit.held.times(1.0, fit.excess * held.insured_value))
        found.append((held, Rates(*over_benefits(list(rates)))))
    return found


def fold_scores(
    folding: FoldedCells, prices: Sequence[tuple[Sample, Rates]], premium_only: bool
) -> list[dict[str, float]]:
    return [folding.score(held, rates, premium_only) for held, rates in prices]


def _fit(folding: FoldedCells, job: _Job) -> Fit:
    peers = {
        label: Peer(peer, [(held_out(folding, job.benefit, at), own) for at, own in prices.items()])
        for label, (peer, prices) in job.peers.items()
    }
    if job.fold is None:
        sample = folding.whole(job.estimator, job.benefit)
        fit = fit_whole(job.estimator, sample, job.trials, peers)
    else:
        start = time.perf_counter()
        draw = folding.cells.folds.scoring_draw
        sample, held = folding.fold(job.estimator, job.benefit, draw, job.fold)
        with unwarned():
            fitted = clone(job.estimator).fit_sample(sample, peers)
        prices = fitted.price(held.codes)
        fit = Fit(fitted, _excess(fitted, sample), time.perf_counter() - start, prices)
        held.forget()
    sample.forget()
    return fit


def _excess(estimator: PricingEstimator, sample: Sample) -> float:
    if np.array_equal(sample["actual_cost"], sample["cost"]):
        return 1.0
    premium = estimator.fitted_.premium * sample.insured_value
    return float(sample["actual_cost"].sum() / (premium * sample["exposure"]).sum())

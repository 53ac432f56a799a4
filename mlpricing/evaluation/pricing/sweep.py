"""The sweep: tune, score and fit each model of an experiment, and rank them."""

import dataclasses
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mlpricing.config.experiment import ModelSpec
from mlpricing.config.metric import DEFAULT_METRIC, METRICS, Metric
from mlpricing.errors import InputError, RunError
from mlpricing.evaluation.pricing.entrants import fitting_order, peers_of
from mlpricing.evaluation.pricing.fitting import (
    Fit,
    Fits,
    fit_whole,
    fold_scores,
    held_out,
    out_of_fold,
)
from mlpricing.evaluation.pricing.folding import FoldedCells
from mlpricing.evaluation.pricing.tuning import Tuner
from mlpricing.models.base import Peer, PricingEstimator
from mlpricing.models.flat import Flat
from mlpricing.models.metrics import mean_scores
from mlpricing.models.sample import Sample
from mlpricing.models.trial import Trial
from mlpricing.progress import say
from mlpricing.scoring.forms.rates import Rates


@dataclass(frozen=True)
class SweptModel:
    """One model after the sweep. `fits` and `trials` are by benefit."""

    spec: ModelSpec
    fits: Mapping[str, Fits]
    trials: Mapping[str, list[Trial]]
    # For each fresh fold: the actual sums with the model's prices, and the scores of those.
    out_of_fold: list[tuple[Sample, Rates]]
    fold_scores: list[dict[str, float]]
    # The metric that tuned and ranks it.
    ranking: Metric = METRICS[DEFAULT_METRIC]
    # The labels of the models that it was fitted upon.
    builds_on: Sequence[str] = ()

    @property
    def metric(self) -> str:
        return self.ranking.name

    @property
    def whole(self) -> dict[str, Fit]:
        return {benefit: fits.whole for benefit, fits in self.fits.items()}

    @property
    def losses(self) -> list[float]:
        """The metric on each fold, with the sign that makes lower better."""
        return [self.ranking.loss(scores[self.metric]) for scores in self.fold_scores]

    @property
    def curves(self) -> dict[str, list[float]]:
        """The figures of each fold that MLflow draws."""
        names = dict.fromkeys([DEFAULT_METRIC, self.metric])
        return {f"fold_{name}": [scores[name] for scores in self.fold_scores] for name in names}

    @property
    def cv(self) -> dict[str, float]:
        return mean_scores(self.fold_scores)

    @property
    def params(self) -> dict[str, Any]:
        own = {benefit: _shown(fit.estimator.used_params()) for benefit, fit in self.whole.items()}
        return own if len(own) > 1 else next(iter(own.values()))


def _shown(params: Mapping[str, Any]) -> dict[str, Any]:
    """An outside regressor's parameters may be any objects."""

    def plain(value: Any) -> Any:
        return value.tolist() if isinstance(value, np.ndarray | np.generic) else repr(value)

    return json.loads(json.dumps(params, default=plain), parse_constant=str)


def sweep(tuner: Tuner, models: Sequence[tuple[ModelSpec, PricingEstimator]]) -> list[SweptModel]:
    """The models, best first by the metric on folds that tuning never saw."""
    entered = {spec.label: (spec, estimator) for spec, estimator in models}
    peers = peers_of(models)
    done: dict[str, SweptModel] = {}
    for label in fitting_order(peers):
        done[label] = _sweep_one(tuner, *entered[label], [done[peer] for peer in peers[label]])
    return sorted(done.values(), key=_rounded_loss)


def _rounded_loss(model: SweptModel) -> float:
    """Round the loss, so that of models that agree to rounding the one fitted first leads."""
    return float(f"{model.ranking.loss(model.cv[model.metric]):.12g}")


def refit(
    models: Sequence[SweptModel], tuned_on: FoldedCells, everything: FoldedCells
) -> list[SweptModel]:
    """The models fitted again on `everything`, with their parameters and their scores unchanged."""
    by_label = {model.spec.label: model for model in models}
    order = fitting_order({label: model.builds_on for label, model in by_label.items()})
    fits: dict[str, dict[str, Fits]] = {label: {} for label in by_label}
    for benefit in everything.cells.benefits:
        peers: dict[str, Peer] = {}
        held = [held_out(tuned_on, benefit, fold) for fold in range(tuned_on.count)]
        for label in order:
            model = by_label[label]
            estimator = model.whole[benefit].estimator
            sample = everything.whole(estimator, benefit)
            given = {peer: peers[peer] for peer in model.builds_on}
            whole = fit_whole(estimator, sample, model.trials[benefit], given)
            folds = model.fits[benefit].folds
            fits[label][benefit] = Fits(whole, folds)
            prices = [(cells, fit.held) for cells, fit in zip(held, folds, strict=True) if fit.held]
            peers[label] = Peer(whole.estimator, prices)
    return [dataclasses.replace(model, fits=fits[model.spec.label]) for model in models]


def _sweep_one(
    tuner: Tuner, spec: ModelSpec, estimator: PricingEstimator, peers: Sequence[SweptModel]
) -> SweptModel:
    folding = tuner.folding
    fits, trials = {}, {}
    for benefit in folding.cells.benefits:
        name = f"{spec.label} ({benefit})" if len(folding.cells.benefits) > 1 else spec.label
        tuned, trials[benefit] = estimator, list[Trial]()
        if benefit in folding.thin_benefits:
            tuned = Flat()
        elif spec.tune or (estimator.always_ranks and len(estimator.candidates()) > 1):
            tuned, trials[benefit] = tuner.tune(name, spec, estimator, benefit)
        others = {peer.spec.label: peer.fits[benefit] for peer in peers}
        try:
            fits[benefit] = tuner.fit(name, tuned, benefit, trials[benefit], others)
        except InputError as error:
            raise InputError(f"{name}: {error}") from error
        except ArithmeticError as error:
            raise RunError(f"{name}: {error}") from error
    prices = out_of_fold(folding, list(fits.values()))
    alone = any(own.whole.estimator.premium_only for own in fits.values())
    scores = fold_scores(folding, prices, alone)
    model = SweptModel(
        spec=spec,
        fits=fits,
        trials=trials,
        out_of_fold=prices,
        fold_scores=scores,
        ranking=folding.metric,
        builds_on=[peer.spec.label for peer in peers],
    )
    say(f"Scored {spec.label}: cv {model.metric.replace('_', ' ')} {model.cv[model.metric]:.6g}")
    return model

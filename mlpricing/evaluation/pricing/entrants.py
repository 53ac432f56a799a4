"""The models of an experiment as estimators, and all that can be checked before a fit."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from fnmatch import fnmatchcase
from typing import TYPE_CHECKING, Any

from mlpricing.config.experiment import ModelSpec
from mlpricing.config.metric import Metric, metric_of
from mlpricing.errors import InputError, nearest
from mlpricing.evaluation.pricing.folding import FoldedCells
from mlpricing.models.base import PricingEstimator
from mlpricing.models.outside.estimator import Outside, seeded
from mlpricing.models.registry import build_estimator
from mlpricing.models.restricted import Restricted
from mlpricing.models.sample import Sample

if TYPE_CHECKING:
    from mlpricing.models.space import SearchSpace

Entrant = tuple[ModelSpec, PricingEstimator]


def entrants(specs: Sequence[ModelSpec], seed: int, metric: Metric | str) -> list[Entrant]:
    """Each model with its unfitted estimator. The flat premium is always among them."""
    if not any(spec.label.casefold() == "flat" for spec in specs):
        specs = [ModelSpec(estimator="flat", label="flat"), *specs]
    if isinstance(metric, str):
        metric = metric_of(metric)
    models = [(spec, _built(spec, seed, metric)) for spec in specs]
    fitting_order(peers_of(models))
    return models


def peers_of(models: Sequence[Entrant]) -> dict[str, list[str]]:
    """Give, for each label, the labels of the models that it builds on."""
    peers = {}
    for spec, estimator in models:
        others = {other.label: own for other, own in models if other is not spec}
        with _of(spec):
            peers[spec.label] = list(estimator.builds_on(others))
    return peers


def fitting_order(peers: Mapping[str, Sequence[str]]) -> list[str]:
    """Put each label after its peers. Those without any come first, in the order given."""
    order: list[str] = []
    while waiting := [label for label in peers if label not in order]:
        ready = [label for label in waiting if set(peers[label]) <= set(order)]
        if not ready:
            raise InputError(f"models: {' and '.join(waiting)} build on each other, in a circle")
        order += ready
    return order


def check_entrants(
    models: Sequence[Entrant], folding: FoldedCells, controls: Sequence[str]
) -> list[Entrant]:
    """The models on their own factors, once nothing about them or the folds is wrong."""
    folding.check()
    names = [factor.name for factor in folding.cells.factors]
    checked = []
    for spec, estimator in models:
        with _of(spec):
            if spec.factors is not None:
                estimator = Restricted(estimator, (*_named(spec.factors, names), *controls))
            _check(spec, estimator, folding)
        checked.append((spec, estimator))
    return checked


def space_of(spec: ModelSpec, estimator: PricingEstimator, sample: Sample) -> "SearchSpace":
    """What tuning may try for this model."""
    from mlpricing.evaluation.search.spaces import checked_space
    from mlpricing.models.space import SearchSpace

    own = SearchSpace(
        estimator.search_space(sample), estimator.first_trials(sample), estimator.candidates()
    )
    return checked_space(own, spec, estimator, sample.factors)


def _built(spec: ModelSpec, seed: int, metric: Metric) -> PricingEstimator:
    with _of(spec):
        built: Any = build_estimator(
            spec.estimator, spec.params, PricingEstimator, seed, spec.search, True
        )
        if not isinstance(built, PricingEstimator):
            built = Outside(seeded(built, seed))
        if "." in (name := type(built).__qualname__):
            raise InputError(
                f"{name} could not be loaded again. Define it at a module's top level."
            )
        if spec.factors is not None and built.uses_peers:
            raise InputError("factors: this estimator has the factors of the models that it joins")
        if built.premium_only and metric.part != "premium":
            raise InputError(f"it models the premium alone, so it has no {metric.name}")
    return built


def _named(wanted: Sequence[str], names: Sequence[str]) -> Iterator[str]:
    for pattern in wanted:
        found = [pattern] if pattern in names else [n for n in names if fnmatchcase(n, pattern)]
        if not found:
            raise InputError(
                f"factors: {pattern!r} is not one of data.factors.{nearest(pattern, names)}"
            )
        yield from found


def _check(spec: ModelSpec, estimator: PricingEstimator, folding: FoldedCells) -> None:
    factors = folding.cells.factors
    estimator.check_params(factors)
    changes = []
    if spec.search:
        from mlpricing.evaluation.search.spaces import extreme_changes

        sample = folding.whole(estimator, folding.fitted_benefits[0])
        changes = extreme_changes(space_of(spec, estimator, sample), spec)
    estimator.rehearse(factors, changes)


@contextmanager
def _of(spec: ModelSpec) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"models: {spec.label}: {error}") from error.__cause__

"""The models of an experiment as estimators, and all that can be checked before a fit."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import TYPE_CHECKING, Any

from sklearn.base import clone

from mlpricing.config.experiment import ModelSpec
from mlpricing.config.metric import Metric, metric_of
from mlpricing.errors import InputError, nearest
from mlpricing.evaluation.pricing.folding import FoldedCells
from mlpricing.models.base import PricingEstimator
from mlpricing.models.flat import Flat
from mlpricing.models.outside.calling import seeded
from mlpricing.models.outside.estimator import Outside
from mlpricing.models.registry import build_estimator
from mlpricing.models.restricted import Restricted
from mlpricing.models.sample import Sample
from mlpricing.models.unmatched import levels_without_claims
from mlpricing.models.wrapping import innermost
from mlpricing.progress import warn
from mlpricing.scoring.exact import exact, is_exact
from mlpricing.scoring.factors import Factor, Group, Numeric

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


def factors_as_read(
    factors: Sequence[Factor], specs: Sequence[ModelSpec], controls: Collection[str]
) -> tuple[Factor, ...]:
    """Keep the exact values of the factors that some model wants as they were read."""
    wanted = {name for spec in specs for name in _as_read(spec, specs, factors, controls)}
    return tuple(exact(factor) if factor.name in wanted else factor for factor in factors)


def check_entrants(
    models: Sequence[Entrant],
    folding: FoldedCells,
    controls: Sequence[str],
    listed: Sequence[str] = (),
) -> list[Entrant]:
    """Put the models on their own factors, once nothing about them or the folds is wrong.

    `listed` are the factors in the order of the experiment.
    """
    folding.check()
    factors = folding.cells.factors
    by_place = {name: place for place, name in enumerate(listed)}
    in_order = sorted(factors, key=lambda factor: by_place.get(factor.name, len(listed)))
    specs = [spec for spec, _ in models]
    entered = {spec.label: (spec, estimator) for spec, estimator in models}
    peers = peers_of(models)
    views: dict[str, _OwnFactors | None] = {}
    checked = {}
    for label in fitting_order(peers):
        spec, estimator = entered[label]
        with _of(spec):
            names = _names(spec, specs, in_order, controls)
            estimator = _on_factors(estimator, spec, names)
            view = _view(spec, specs, factors, controls)
            # A model must see whatever those that it builds on see.
            is_bound = any(views[peer] != view for peer in peers[label])
            views[label] = None if is_bound or estimator.traits.uses_groups else view
            if views[label] and not view.is_whole(factors):
                estimator = Restricted(estimator, view.names, view.coarsen, shield=True)
            elif spec.factors is None and estimator.uses_peers and not view.is_whole(factors):
                estimator = _on_factors(estimator, spec, names, always=True)
            _check(spec, estimator, folding)
        checked[label] = estimator
    return [(spec, checked[spec.label]) for spec in specs]


@dataclass(frozen=True)
class _OwnFactors:
    """The factors that a model would have if it were swept alone, and those not wanted as read."""

    names: frozenset[str]
    coarsen: frozenset[str]

    def is_whole(self, factors: Sequence[Factor]) -> bool:
        return len(self.names) == len(factors) and not self.coarsen


def _view(
    spec: ModelSpec, specs: Sequence[ModelSpec], factors: Sequence[Factor], controls: Sequence[str]
) -> _OwnFactors:
    names = {*_offered(spec, specs, factors), *_names(spec, specs, factors, controls)}
    as_read = {factor.name for factor in factors if is_exact(factor)}
    coarsen = (as_read & names) - _as_read(spec, specs, factors, controls)
    return _OwnFactors(frozenset(names), frozenset(coarsen))


def _offered(spec: ModelSpec, specs: Sequence[ModelSpec], factors: Sequence[Factor]) -> list[str]:
    """Name the factors that a model gets unless it lists its own."""
    hidden = {name for other in specs for name in other.own_factors} - set(spec.own_factors)
    return [each.name for each in factors if not (each.name in hidden or isinstance(each, Group))]


def _names(
    spec: ModelSpec,
    specs: Sequence[ModelSpec],
    factors: Sequence[Factor],
    controls: Collection[str],
) -> list[str]:
    """Name the factors that a model may use, in the order in which it lists them."""
    offered = _offered(spec, specs, factors)
    known = [factor.name for factor in factors if not isinstance(factor, Group)]
    for name in spec.own_factors:
        if name not in known:
            raise InputError(f"own_factors: {name!r} is not one of data.factors")
    if spec.factors is None:
        return offered
    names = []
    for pattern in spec.factors:
        found = [pattern] if pattern in known else [n for n in offered if fnmatchcase(n, pattern)]
        if not found:
            raise InputError(
                f"factors: {pattern!r} is not one of data.factors.{nearest(pattern, known)}"
            )
        names += found
    return list(dict.fromkeys([*names, *controls]))


def _as_read(
    spec: ModelSpec,
    specs: Sequence[ModelSpec],
    factors: Sequence[Factor],
    controls: Collection[str],
) -> set[str]:
    if spec.column_read:
        return {spec.column_read}
    if spec.input is None:
        return set()
    with _of(spec):
        names = set(_names(spec, specs, factors, controls)) - set(controls)
    numbers = {factor.name for factor in factors if isinstance(factor, Numeric)}
    return names if spec.input == "raw" else names & numbers


def _on_factors(
    estimator: PricingEstimator, spec: ModelSpec, names: list[str], always: bool = False
) -> PricingEstimator:
    """Hold the estimator to `names`. One that builds on others leaves those all their factors."""
    if isinstance(estimator, Outside):
        estimator.order = tuple(names)
    if spec.factors is None and not always:
        return estimator
    if not estimator.uses_peers:
        return Restricted(estimator, tuple(names))
    if "factors" in estimator.get_params():
        return clone(estimator).set_params(factors=estimator.get_params()["factors"] or names)
    return estimator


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
            # An instance cannot tell a default that the user chose from one that they left.
            chosen = "categories" if spec.params.get("enable_categorical") is True else None
            built = Outside(seeded(built, seed), spec.input or chosen, seed=seed)
        elif spec.input:
            raise InputError("input: only a regressor of another library takes this key")
        if "." in (name := type(built).__qualname__):
            raise InputError(
                f"{name} could not be loaded again. Define it at a module's top level."
            )
        if spec.factors is not None and built.uses_peers and "factors" not in built.get_params():
            raise InputError("factors: this estimator has the factors of the models that it joins")
        if built.premium_only and metric.part != "premium":
            raise InputError(f"it models the premium alone, so it has no {metric.name}")
    return built


def _check(spec: ModelSpec, estimator: PricingEstimator, folding: FoldedCells) -> None:
    estimator.check_params(folding.cells.factors)
    samples = [folding.whole(estimator, benefit) for benefit in folding.fitted_benefits]
    changes = []
    if spec.search:
        from mlpricing.evaluation.search.spaces import extreme_changes

        changes = extreme_changes(space_of(spec, estimator, samples[0]), spec)
    estimator.try_on(samples[0], changes)
    is_flat = isinstance(innermost(estimator), Flat)
    for sample in samples:
        if not (is_flat or estimator.uses_peers or innermost(estimator).premium_only):
            _warn_of_unmatched(spec.label, sample, estimator.learns_uplift())
        sample.forget()


def _warn_of_unmatched(label: str, sample: Sample, learns_uplift: bool) -> None:
    remedy = "A model with `parts: premium` would not."
    if sample.uplift and not learns_uplift:
        warn(
            f"{label}: cost without a claim, or claims without a cost, fall unevenly over "
            f"{', '.join(sample.uplift)}. This model spreads them evenly, and so misprices those "
            f"levels. {remedy}"
        )
    for level in levels_without_claims(sample.factors, sample.codes, sample):
        warn(
            f"{label}: {level} has cost, but all of it without a claim. A model of frequency and "
            f"severity prices it too low. {remedy}"
        )


@contextmanager
def _of(spec: ModelSpec) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"models: {spec.label}: {error}") from error.__cause__

"""The check of a model's `search`, for pricing models and forecasters alike."""

from typing import Any

from sklearn.base import clone

from mlpricing.config.experiment import ModelSpec
from mlpricing.errors import InputError
from mlpricing.models.space import SearchSpace, extremes


def checked_space(own: SearchSpace, spec: ModelSpec, estimator: Any, *about: Any) -> SearchSpace:
    """Lay the user's `search` over the estimator's `own` space, and refuse what it cannot take.

    `about` are the arguments of the estimator's `check_params`.
    """

    def refusal(change: dict[str, Any]) -> InputError | None:
        try:
            clone(estimator).set_params(**change).check_params(*about)
        except InputError as error:
            return error
        return None

    def takes_fractions(name: str, value: float) -> bool:
        return isinstance(estimator.get_params().get(name), float) and not refusal({name: value})

    space = own.bounded(spec.search, spec.fixed, takes_fractions)
    for change in extreme_changes(space, spec):
        if error := refusal(change):
            raise InputError(f"search.{next(iter(change))}: {error}")
    return space


def extreme_changes(space: SearchSpace, spec: ModelSpec) -> list[dict[str, Any]]:
    """List each parameter of `search` at each of its extremes."""
    names = () if space.candidates else spec.search
    return [{name: value} for name in names for value in extremes(space.distributions[name])]

"""Estimators that stand for another in a sweep."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any, Self

from sklearn.base import clone

from mlpricing.models.base import PricingEstimator
from mlpricing.models.sweepable import Sweepable, Traits


class Adapter(PricingEstimator):
    """An estimator with the parameters of `inner`, which saves them itself.

    Its public attributes without a last `_` are settings, which a clone keeps.
    """

    def __init__(self, inner: Any = None) -> None:
        self.inner = inner

    @property
    def cache_owner(self) -> object:
        return type(self), type(self.inner)

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        return dict(self.inner.get_params(deep=deep))

    def set_params(self, **params: Any) -> Self:
        if params:
            self.inner.set_params(**params)
        return self

    def __sklearn_clone__(self) -> Self:
        settings = {name: of for name, of in vars(self).items() if name.strip("_") == name}
        return type(self)(**settings | {"inner": clone(self.inner)})

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.inner!r})"

    def _saved_params(self) -> dict[str, Any]:
        return {}


class Wrapper(Adapter):
    """An adapter that forwards each trait and step of `Sweepable`, unless it has its own."""

    @property
    def traits(self) -> Traits:  # type: ignore[override]
        names = [field.name for field in dataclasses.fields(Traits)]
        by_name = {name: getattr(self.inner, name) for name in names if hasattr(Sweepable, name)}
        return dataclasses.replace(self.inner.traits, **by_name)

    @property
    def needs_rows(self) -> bool:
        return bool(self.inner.needs_rows)

    def _frequency_limit(self, sample: Any, frequency: Any) -> None:
        """Leave the limit to the inner estimator."""

    def _as_inner_sees(self, argument: Any) -> Any:
        """Translate an argument of a forwarded step."""
        return argument


def innermost(estimator: Any) -> Any:
    """Take off every wrapper."""
    return innermost(estimator.inner) if isinstance(estimator, Wrapper) else estimator


def _forwarded(name: str) -> Callable[..., Any]:
    def step(self: Wrapper, *arguments: Any) -> Any:
        return getattr(self.inner, name)(*map(self._as_inner_sees, arguments))

    return step


for _name, _ in inspect.getmembers(Sweepable, inspect.isfunction):
    setattr(Wrapper, _name, _forwarded(_name))

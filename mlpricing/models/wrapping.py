"""An estimator that stands for another in a sweep, and has that one's parameters."""

from typing import Any, Self

from sklearn.base import clone

from mlpricing.models.base import PricingEstimator


class Wrapping(PricingEstimator):
    """`inner` saves its own parameters. Public attributes without a last `_` are settings."""

    def __init__(self, inner: Any = None) -> None:
        self.inner = inner

    @property
    def cache_owner(self) -> object:
        return type(self), type(self.inner)

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        return dict(self.inner.get_params(deep))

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

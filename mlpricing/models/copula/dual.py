"""Forward-mode automatic differentiation, so that a distribution states only its formulas.

A row's log-likelihood depends on at most six coordinates, however many coefficients the model
has. A `Dual` carries each row's value together with its slope in each of them.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import wraps
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Number = Any  # a float, an array or a Dual: every formula takes all three


@dataclass(slots=True)
class Dual:
    """Values, and their derivatives in the named coordinates that they depend on."""

    value: Any
    slopes: dict[str, Any]

    # Makes NumPy hand `array + dual` to `__radd__`, in place of looping over the array.
    __array_ufunc__ = None

    def __add__(self, other: Number) -> "Dual":
        if not isinstance(other, Dual):
            return Dual(self.value + other, self.slopes)
        slopes = dict(self.slopes)
        for name, slope in other.slopes.items():
            slopes[name] = slopes[name] + slope if name in slopes else slope
        return Dual(self.value + other.value, slopes)

    def __neg__(self) -> "Dual":
        return Dual(-self.value, {name: -slope for name, slope in self.slopes.items()})

    def __sub__(self, other: Number) -> "Dual":
        if not isinstance(other, Dual):
            return Dual(self.value - other, self.slopes)
        slopes = dict(self.slopes)
        for name, slope in other.slopes.items():
            slopes[name] = slopes[name] - slope if name in slopes else -slope
        return Dual(self.value - other.value, slopes)

    def __rsub__(self, other: Number) -> "Dual":
        return -self + other

    def __mul__(self, other: Number) -> "Dual":
        factor = plain(other)
        return chain(self.value * factor, (self, factor), (other, self.value))

    def __truediv__(self, other: Number) -> "Dual":
        return self * (1 / other)

    def __rtruediv__(self, other: Number) -> "Dual":
        ratio = other / self.value
        return chain(ratio, (self, -ratio / self.value))

    __radd__ = __add__
    __rmul__ = __mul__


def plain(number: Number) -> Any:
    """The value without its slopes."""
    return number.value if isinstance(number, Dual) else number


def chain(value: Any, *partials: tuple[Number, Any]) -> Number:
    """The chain rule: `value`, given each argument with the partial derivative in it.

    A derivative may be a function, which is then called only if the argument has slopes.
    """
    slopes: dict[str, Any] = {}
    for argument, partial in partials:
        if isinstance(argument, Dual):
            factor = partial() if callable(partial) else partial
            for name, slope in argument.slopes.items():
                term = slope * factor
                slopes[name] = slopes[name] + term if name in slopes else term
    return Dual(value, slopes) if slopes else value


def differentiable(
    slope: Callable[[Any, Any], Any],
) -> Callable[[Callable[[Any], Any]], Callable[[Number], Number]]:
    """Let a function of one argument take a `Dual`; `slope(x, f(x))` is its derivative."""

    def decorate(function: Callable[[Any], Any]) -> Callable[[Number], Number]:
        @wraps(function)
        def lifted(x: Number) -> Number:
            if not isinstance(x, Dual):
                return function(x)
            value = function(x.value)
            factor = slope(x.value, value)
            return Dual(value, {name: each * factor for name, each in x.slopes.items()})

        return lifted

    return decorate


def shape_slope(function: Callable[[float], Array], shape: float) -> Array:
    """The derivative in a positive shape, by a central difference good to about 1e-9.

    The incomplete gamma and beta functions have no closed derivative in their shapes.
    """
    step = 1e-4 * shape
    return (function(shape + step) - function(shape - step)) / (2 * step)


def take(number: Number, rows: Array) -> Number:
    """The given rows of `number`; what is the same in every row stays as it is."""
    if isinstance(number, Dual):
        slopes = {name: take(slope, rows) for name, slope in number.slopes.items()}
        return Dual(take(number.value, rows), slopes)
    return number[rows] if np.ndim(number) else number


def put(number: Number, rows: Array, part: Number) -> Number:
    """A copy of `number` whose given rows hold `part`."""

    def replaced(whole: Any, some: Any) -> Array:
        copy = np.empty(np.shape(plain(number)))
        copy[:] = whole
        copy[rows] = some
        return copy

    old = number.slopes if isinstance(number, Dual) else {}
    new = part.slopes if isinstance(part, Dual) else {}
    value = replaced(plain(number), plain(part))
    slopes = {name: replaced(old.get(name, 0.0), new.get(name, 0.0)) for name in old | new}
    return Dual(value, slopes) if slopes else value

"""The copula families. To add one, write its class and list it in `FAMILIES`.

`a` and `b` are the logits of u (average cost) and v (count). Formulas built from
`special.py` are differentiated automatically.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import special as scipy_special

from mlpricing.models.copula import special as f
from mlpricing.models.copula.dual import Array, Number, plain
from mlpricing.models.copula.student import student_angle, student_logit


@dataclass(frozen=True)
class Family(ABC):
    """A copula at given parameters. Only the t family reads `freedom`."""

    theta: Number
    freedom: Number = None

    rotations: ClassVar[tuple[int, ...]] = (0,)
    has_freedom: ClassVar[bool] = False
    # The range of the optimiser's coordinate, and the values of it to try as a start.
    bounds: ClassVar[tuple[float, float]]
    starts: ClassVar[tuple[float, ...]]

    @staticmethod
    @abstractmethod
    def link(coordinate: Number) -> Number:
        """θ, from the coordinate that the optimiser moves."""

    @abstractmethod
    def conditional(self, a: Number, b: Number) -> Number:
        """The logit of D(v | u) = ∂C(u, v)/∂u."""

    @abstractmethod
    def log_density(self, a: Number, b: Number) -> Number:
        """log c(u, v)."""

    @abstractmethod
    def cdf(self, u: Array, v: Array) -> Array:
        """C(u, v), of probabilities and not their logits."""

    @abstractmethod
    def tau(self) -> float:
        """Kendall's τ."""


class Gaussian(Family):
    """No dependence in either tail; θ is the correlation."""

    bounds = (-3.0, 3.0)
    starts = (-1.0, -0.4, 0.0, 0.4, 1.0)

    @staticmethod
    def link(coordinate: Number) -> Number:
        return f.tanh(coordinate)

    def conditional(self, a: Number, b: Number) -> Number:
        return f.normal_logit(self._residual(f.normal_score(a), f.normal_score(b)))

    def log_density(self, a: Number, b: Number) -> Number:
        y = f.normal_score(b)
        z = self._residual(f.normal_score(a), y)
        return (y * y - z * z - f.log(1 - self.theta * self.theta)) / 2

    def cdf(self, u: Array, v: Array) -> Array:
        x, y = scipy_special.ndtri(u), scipy_special.ndtri(v)
        return _elliptical_cdf(u, v, x, y, self.theta, lambda form: np.exp(-form / 2))

    def tau(self) -> float:
        return float(2 / np.pi * np.arcsin(self.theta))

    def _residual(self, x: Number, y: Number) -> Number:
        return (y - self.theta * x) / f.sqrt(1 - self.theta * self.theta)


class Student(Gaussian):
    """Dependence in all four corners, which fades as the degrees of freedom grow."""

    has_freedom = True

    def conditional(self, a: Number, b: Number) -> Number:
        x, y = student_angle(a, self.freedom), student_angle(b, self.freedom)
        return student_logit(self._residual(x, y), self.freedom + 1)

    def log_density(self, a: Number, b: Number) -> Number:
        nu = self.freedom
        x, y = student_angle(a, nu), student_angle(b, nu)
        constant = f.log_gamma(nu / 2 + 1) + f.log_gamma(nu / 2) - 2 * f.log_gamma((nu + 1) / 2)
        constant = constant - f.log(1 - self.theta * self.theta) / 2
        joint = (nu + 2) * f.log_cosh(self._residual(x, y))
        return constant + (nu + 1) * f.log_cosh(y) - f.log_cosh(x) - joint

    def cdf(self, u: Array, v: Array) -> Array:
        x, y = (np.sinh(student_angle(scipy_special.logit(p), self.freedom)) for p in (u, v))
        power = -self.freedom / 2
        return _elliptical_cdf(u, v, x, y, self.theta, lambda form: (1 + form) ** power)

    def _residual(self, x: Number, y: Number) -> Number:
        # arcsinh((sinh y - θ sinh x) / (cosh x √(1 - θ²))). Where sinh y / cosh x would overflow,
        # arcsinh is a logarithm, so the excess is taken out of y and added to the result.
        excess = np.sign(plain(y)) * np.maximum(np.abs(plain(y)) - np.abs(plain(x)) - 40, 0)
        y, scale = y - excess, f.log_cosh(x)
        ratio = (f.exp(y - scale) - f.exp(-y - scale)) / 2 - self.theta * f.tanh(x)
        return f.arcsinh(ratio / f.sqrt(1 - self.theta * self.theta)) + excess


class Frank(Family):
    """Symmetric, with weaker tails than the Gaussian; θ takes either sign."""

    bounds = (-3.5, 3.5)
    starts = (-1.3, -0.5, 0.0, 0.5, 1.3)

    @staticmethod
    def link(coordinate: Number) -> Number:
        return 4 * f.sinh(coordinate)

    def conditional(self, a: Number, b: Number) -> Number:
        low, high = -self.theta * f.expit(b), -self.theta * f.expit(-b)
        return b - low - self.theta * f.expit(a) + f.log_exprel(low) - f.log_exprel(high)

    def log_density(self, a: Number, b: Number) -> Number:
        d = self.conditional(a, b)
        spread = f.softplus(b) + f.softplus(-b) - f.softplus(d) - f.softplus(-d)
        low, high = -self.theta * f.expit(b), -self.theta * f.expit(-b)
        return spread + f.log_exprel(-self.theta) - f.log_exprel(low) - f.log_exprel(high)

    def cdf(self, u: Array, v: Array) -> Array:
        theta = self.theta
        if theta == 0:
            return u * v
        if theta > 5:  # the formula below cancels at large θ, but not at -θ
            return u - Frank(-theta).cdf(u, 1 - v)
        return -np.log1p(np.expm1(-theta * u) * np.expm1(-theta * v) / np.expm1(-theta)) / theta

    def tau(self) -> float:
        theta = abs(self.theta)
        if theta < 0.01:
            return float(self.theta / 9 - self.theta**3 / 900)
        rest = -np.expm1(-theta)
        debye = (np.pi**2 / 6 + theta * np.log(rest) - scipy_special.spence(rest)) / theta
        return float(np.sign(self.theta) * (1 - 4 / theta * (1 - debye)))


class _OneSided(Family):
    """A family with positive dependence alone, which must be rotated to be negative."""

    rotations = (0, 90, 270)
    bounds = (-12.0, 3.5)
    starts = (-5.0, -2.5, -1.0, 0.5)

    @staticmethod
    def link(coordinate: Number) -> Number:
        return 1 + f.exp(coordinate)


class Clayton(_OneSided):
    """Dependence in the lower tail."""

    @staticmethod
    def link(coordinate: Number) -> Number:
        return f.exp(coordinate)

    def conditional(self, a: Number, b: Number) -> Number:
        hazard = f.log(1 + 1 / self.theta) + f.log_softplus(self._ratio(a, b))
        return -f.hazard_logit(hazard)

    def log_density(self, a: Number, b: Number) -> Number:
        theta = self.theta
        margins = (1 + theta) * f.softplus(-b) - theta * f.softplus(-a)
        return f.log(1 + theta) + margins - (2 + 1 / theta) * f.softplus(self._ratio(a, b))

    def cdf(self, u: Array, v: Array) -> Array:
        ratio = self._ratio(scipy_special.logit(u), scipy_special.logit(v))
        return u * np.exp(-f.softplus(ratio) / self.theta)

    def tau(self) -> float:
        return float(self.theta / (self.theta + 2))

    def _ratio(self, a: Number, b: Number) -> Number:
        """log(u^θ (v^-θ - 1))."""
        return f.hazard_logit(f.log(self.theta) + f.log_softplus(-b)) - self.theta * f.softplus(-a)


class Gumbel(_OneSided):
    """Dependence in the upper tail."""

    def conditional(self, a: Number, b: Number) -> Number:
        x, y = f.log_softplus(-a), f.log_softplus(-b)
        gap = f.log_softplus(self.theta * (y - x)) - f.log(self.theta)
        return -f.hazard_logit(f.log_sum(x + f.hazard_logit(gap), f.log(self.theta - 1) + gap))

    def log_density(self, a: Number, b: Number) -> Number:
        theta, x, y = self.theta, f.log_softplus(-a), f.log_softplus(-b)
        norm = f.log_sum(theta * x, theta * y) / theta
        powers = (theta - 1) * (x + y) + (1 - 2 * theta) * norm
        return f.exp(x) + f.exp(y) - f.exp(norm) + powers + f.log_sum(norm, f.log(theta - 1))

    def cdf(self, u: Array, v: Array) -> Array:
        x, y = self.theta * np.log(-np.log(u)), self.theta * np.log(-np.log(v))
        return np.exp(-np.exp(np.logaddexp(x, y) / self.theta))

    def tau(self) -> float:
        return float(1 - 1 / self.theta)


class Joe(_OneSided):
    """Dependence in the upper tail, and less than Gumbel's elsewhere."""

    def conditional(self, a: Number, b: Number) -> Number:
        # The logits of 1 - (1 - u)^θ and 1 - (1 - v)^θ.
        x, y = (f.hazard_logit(f.log(self.theta) + f.log_softplus(p)) for p in (a, b))
        coupling = f.log(1 - 1 / self.theta) + f.log_softplus(x - f.softplus(y))
        return -f.hazard_logit(f.log_sum(f.log_softplus(-y), coupling))

    def log_density(self, a: Number, b: Number) -> Number:
        theta = self.theta
        x, y = (f.hazard_logit(f.log(theta) + f.log_softplus(p)) for p in (a, b))
        either = f.softplus(x - f.softplus(y)) - f.softplus(x)
        margins = (1 - theta) * (f.softplus(a) + f.softplus(b))
        return (1 / theta - 2) * either + margins + f.log_sum(either, f.log(theta - 1))

    def cdf(self, u: Array, v: Array) -> Array:
        x, y = self.theta * np.log1p(-u), self.theta * np.log1p(-v)
        return -np.expm1(np.logaddexp(x, y + np.log(-np.expm1(x))) / self.theta)

    def tau(self) -> float:
        step = 2 / self.theta - 1
        if abs(step) < 1e-5:
            slope = scipy_special.polygamma(1, 2 + step / 2)
        else:
            slope = (scipy_special.digamma(2 + step) - scipy_special.digamma(2)) / step
        return float(1 - 2 / self.theta * slope)


FAMILIES: dict[str, type[Family]] = {
    "gaussian": Gaussian,
    "t": Student,
    "clayton": Clayton,
    "gumbel": Gumbel,
    "frank": Frank,
    "joe": Joe,
}


def _elliptical_cdf(
    u: Array, v: Array, x: Array, y: Array, rho: float, kernel: Callable[[Array], Array]
) -> Array:
    """Plackett's identity: C at correlation -1, plus the integral of ∂C/∂ρ from there."""
    # The tanh-sinh rule, because the integrand changes fastest at the ends.
    steps = np.linspace(-2.8, 2.8, 141)
    shares = scipy_special.expit(np.pi * np.sinh(steps))
    span = np.arccos(-rho)
    weights = span / 2 * np.cosh(steps) * shares * (1 - shares) * (steps[1] - steps[0])
    total, square, product = np.maximum(u + v - 1, 0), (x + y) ** 2, x * y
    for angle, weight in zip(span * shares, weights, strict=True):
        form = square / np.sin(angle) ** 2 - product / np.cos(angle / 2) ** 2
        total = total + weight * kernel(form)
    return total

"""Distributions of the average cost. To add one, write its class and list it in `SEVERITIES`.

Each describes W = X / E[X], which has mean 1 and a shape that no factor changes. So factors
act on the average cost as relativities, and the unit of money changes nothing. `t` is log W.
Every dispersion is close to the variance of log W when that is small.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import special as scipy_special

from mlpricing.models.copula import special as f
from mlpricing.models.copula.dual import Array, Number, chain, plain, shape_slope
from mlpricing.models.copula.tails import gamma_logit


@dataclass(frozen=True)
class Severity(ABC):
    """The distribution of the average cost over its mean."""

    dispersion: Number

    bounds: ClassVar[tuple[float, float]] = (1e-7, 1e3)

    @abstractmethod
    def log_density(self, t: Number) -> Number:
        """The log density of log W."""

    @abstractmethod
    def logit(self, t: Number) -> Number:
        """The logit of the distribution function."""

    @abstractmethod
    def quantile(self, logit: Array) -> Array:
        """W, at the given logits of its distribution function."""


class Normal(Severity):
    """The dispersion is the squared coefficient of variation."""

    def log_density(self, t: Number) -> Number:
        gap = f.exp(t) - 1
        return t - gap * gap / (2 * self.dispersion) - (f.log(self.dispersion) / 2 + f.LOG_ROOT_2PI)

    def logit(self, t: Number) -> Number:
        return f.normal_logit((f.exp(t) - 1) / f.sqrt(self.dispersion))

    def quantile(self, logit: Array) -> Array:
        return 1 + np.sqrt(self.dispersion) * f.normal_score(logit)


class Weibull(Severity):
    """The dispersion is 1 / shape²."""

    bounds = (1e-7, 25.0)

    def log_density(self, t: Number) -> Number:
        hazard = self._log_hazard(t)
        return hazard - f.exp(hazard) - f.log(self.dispersion) / 2

    def logit(self, t: Number) -> Number:
        return f.hazard_logit(self._log_hazard(t))

    def quantile(self, logit: Array) -> Array:
        width = np.sqrt(self.dispersion)
        return np.exp(width * f.log_softplus(logit) - f.log_gamma(1 + width))

    def _log_hazard(self, t: Number) -> Number:
        width = f.sqrt(self.dispersion)
        return (t + f.log_gamma(1 + width)) / width


class Lognormal(Severity):
    """The dispersion is the variance of the logarithm."""

    bounds = (1e-7, 25.0)

    def log_density(self, t: Number) -> Number:
        z = self._score(t)
        return z * z * -0.5 - (f.log(self.dispersion) / 2 + f.LOG_ROOT_2PI)

    def logit(self, t: Number) -> Number:
        return f.normal_logit(self._score(t))

    def quantile(self, logit: Array) -> Array:
        return np.exp(np.sqrt(self.dispersion) * f.normal_score(logit) - self.dispersion / 2)

    def _score(self, t: Number) -> Number:
        return (t + self.dispersion / 2) / f.sqrt(self.dispersion)


class Gamma(Severity):
    """The dispersion is 1 / shape, the squared coefficient of variation."""

    def log_density(self, t: Number) -> Number:
        shape = 1 / self.dispersion
        return shape * (t + 1 - f.exp(t)) + (shape * (f.log(shape) - 1) - f.log_gamma(shape))

    def logit(self, t: Number) -> Number:
        ratio, dispersion = np.exp(plain(t)), plain(self.dispersion)

        def at(dispersion: float) -> Array:
            return gamma_logit(1 / dispersion, ratio / dispersion)

        def slope() -> Array:
            return np.exp(Gamma(dispersion).log_density(plain(t)) - f.log_spread(logit))

        logit = at(dispersion)
        return chain(logit, (t, slope), (self.dispersion, lambda: shape_slope(at, dispersion)))

    def quantile(self, logit: Array) -> Array:
        shape, tail = 1 / self.dispersion, scipy_special.expit(-np.abs(logit))
        lower, upper = scipy_special.gammaincinv, scipy_special.gammainccinv
        result = np.empty(np.shape(logit))
        result[logit < 0] = lower(shape, tail[logit < 0])
        result[logit >= 0] = upper(shape, tail[logit >= 0])
        return result / shape


class InverseGamma(Severity):
    """The dispersion is 1 / (shape - 1)."""

    # The mean is infinite at shape 1, and below 1.2 most of it lies beyond any observed cost.
    bounds = (1e-7, 5.0)

    def log_density(self, t: Number) -> Number:
        return self._reciprocal().log_density(-f.log(1 + self.dispersion) - t)

    def logit(self, t: Number) -> Number:
        return -self._reciprocal().logit(-f.log(1 + self.dispersion) - t)

    def quantile(self, logit: Array) -> Array:
        return 1 / ((1 + self.dispersion) * self._reciprocal().quantile(-logit))

    def _reciprocal(self) -> Gamma:
        return Gamma(self.dispersion / (1 + self.dispersion))


class InverseGaussian(Severity):
    """The dispersion is the squared coefficient of variation."""

    def log_density(self, t: Number) -> Number:
        half = f.sinh(t / 2)
        constant = f.log(self.dispersion) / 2 + f.LOG_ROOT_2PI
        return half * half * (-2 / self.dispersion) - t / 2 - constant

    def logit(self, t: Number) -> Number:
        side = np.where(plain(t) > 0, -1.0, 1.0)
        root, scale = f.exp(t / 2), f.sqrt(0.5 / self.dispersion)
        inverse = 1 / root
        gap, total = (inverse - root) * scale * side, (inverse + root) * scale
        # The textbook form holds exp(2 / dispersion), which overflows; erfcx absorbs it.
        log_tail = f.log((f.erfcx(gap) + side * f.erfcx(total)) / 2) - gap * gap
        return side * (log_tail - f.log_complement(log_tail))

    def quantile(self, logit: Array) -> Array:
        # A grid in which the logit is smooth gives a start that three Newton steps finish.
        grid = 2 * np.arcsinh(np.sqrt(self.dispersion) * np.sinh(np.linspace(-3.5, 3.5, 400)))
        t = np.interp(logit, self.logit(grid), grid)
        for _ in range(3):
            reached = self.logit(t)
            t = t - (reached - logit) * np.exp(f.log_spread(reached) - self.log_density(t))
        return np.exp(t)


SEVERITIES: dict[str, type[Severity]] = {
    "normal": Normal,
    "weibull": Weibull,
    "lognormal": Lognormal,
    "gamma": Gamma,
    "inverse_gamma": InverseGamma,
    "inverse_gaussian": InverseGaussian,
}

"""A copula family, turned to point the way that the data lean."""

from dataclasses import dataclass, replace

import numpy as np

from mlpricing.models.copula.dual import Array, Number
from mlpricing.models.copula.families import Family


@dataclass(frozen=True)
class Dependence:
    """A rotated copula: 90° mirrors the average cost (u), and 270° mirrors the count (v)."""

    family: Family
    rotation: int = 0

    def at(self, theta: Number) -> "Dependence":
        """The same copula at another θ."""
        return Dependence(replace(self.family, theta=theta), self.rotation)

    def conditional(self, a: Number, b: Number) -> Number:
        """The logit of D(v | u), from the logits of u and v."""
        logit = self.family.conditional(*self._mirrored(a, b))
        return -logit if self.rotation == 270 else logit

    def log_density(self, a: Number, b: Number) -> Number:
        """log c(u, v), from the logits of u and v."""
        return self.family.log_density(*self._mirrored(a, b))

    def cdf(self, u: Array, v: Array) -> Array:
        """C(u, v)."""
        if self.rotation == 90:
            return v - self.family.cdf(1 - u, v)
        if self.rotation == 270:
            return u - self.family.cdf(u, 1 - v)
        return self.family.cdf(u, v)

    def tau(self) -> float:
        """Kendall's τ."""
        return -self.family.tau() if self.rotation else self.family.tau()

    def draw(self, a: Array, random: np.random.Generator) -> Array:
        """The logit of a random v for each u. Bisection spares each family an inverse."""
        target = random.logistic(size=len(a))
        b, step = np.zeros(len(a)), 32.0
        while step > 1e-5:
            b += np.where(self.conditional(a, b) < target, step, -step)
            step /= 2
        return b

    def _mirrored(self, a: Number, b: Number) -> tuple[Number, Number]:
        return -a if self.rotation == 90 else a, -b if self.rotation == 270 else b

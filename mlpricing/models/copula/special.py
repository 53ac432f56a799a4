"""Differentiable functions that keep their precision in both tails.

Throughout this package a probability p travels as its logit, log(p / (1 - p)). That holds a
survival probability of 1e-1000 as exactly as a distribution function of 1e-1000, and turns
1 - p into a change of sign.
"""

import numpy as np
from scipy import special

from mlpricing.models.copula.dual import Array, Number, chain, differentiable, plain

LOG_ROOT_2PI = 0.5 * np.log(2 * np.pi)
# Below this, log(1 + e^x) equals e^x to the last bit.
_NEGLIGIBLE = -37.0

exp = differentiable(lambda x, y: y)(np.exp)
log = differentiable(lambda x, y: 1 / x)(np.log)
sqrt = differentiable(lambda x, y: 0.5 / y)(np.sqrt)
sinh = differentiable(lambda x, y: np.cosh(x))(np.sinh)
tanh = differentiable(lambda x, y: 1 - y * y)(np.tanh)
arcsinh = differentiable(lambda x, y: 1 / np.sqrt(1 + x * x))(np.arcsinh)
expit = differentiable(lambda x, y: y * (1 - y))(special.expit)
log_gamma = differentiable(lambda x, y: special.digamma(x))(special.gammaln)
erfcx = differentiable(lambda x, y: 2 * x * y - 2 / np.sqrt(np.pi))(special.erfcx)


def softplus(x: Number) -> Number:
    """log(1 + e^x). For a logit x it is -log(1 - p), and softplus(-x) is -log p."""
    at = plain(x)
    value = np.maximum(at, 0) + np.log1p(np.exp(-np.abs(at)))
    return chain(value, (x, lambda: np.exp(at - value)))


def log_softplus(x: Number) -> Number:
    """log(softplus(x)), which does not underflow."""
    held = np.maximum(plain(x), _NEGLIGIBLE)
    inner = softplus(held)
    return chain(np.log(inner) + (plain(x) - held), (x, lambda: np.exp(held - inner) / inner))


def hazard_logit(x: Number) -> Number:
    """The logit of 1 - exp(-e^x): the inverse of `log_softplus`."""
    held = np.maximum(plain(x), _NEGLIGIBLE)
    hazard = np.exp(held)
    chance = -np.expm1(-hazard)
    return chain(hazard + np.log(chance) + (plain(x) - held), (x, lambda: hazard / chance))


def log_complement(x: Number) -> Number:
    """log(1 - e^x), for x below zero."""
    rest = -np.expm1(plain(x))
    return chain(np.log(rest), (x, lambda: 1 - 1 / rest))


@differentiable(lambda x, y: np.tanh(x))
def log_cosh(x: Array) -> Array:
    """log(cosh x), which does not overflow."""
    size = np.abs(x)
    return size + np.log1p(np.exp(-2 * size)) - np.log(2)


def _exprel_slope(x: Array, y: Array) -> Array:
    small = np.abs(x) < 1e-4
    return np.where(small, 0.5 + x / 12, 1 + np.expm1(-y) / np.where(small, 1, x))


@differentiable(_exprel_slope)
def log_exprel(x: Array) -> Array:
    """log((e^x - 1) / x), which is smooth through zero."""
    return np.log(special.exprel(x))


def log_sum(x: Number, y: Number) -> Number:
    """log(e^x + e^y)."""
    first, second = plain(x), plain(y)
    total = np.maximum(first, second) + np.log1p(np.exp(-np.abs(first - second)))
    return chain(total, (x, lambda: np.exp(first - total)), (y, lambda: np.exp(second - total)))


def log_spread(logit: Array) -> Array:
    """log(p (1 - p)): the log of the derivative of p in its logit."""
    size = np.abs(logit)
    return -size - 2 * np.log1p(np.exp(-size))


@differentiable(lambda z, logit: np.exp(-z * z / 2 - LOG_ROOT_2PI - log_spread(logit)))
def normal_logit(z: Array) -> Array:
    """The logit of the standard normal distribution function."""
    tail = special.log_ndtr(-np.abs(z))
    return np.sign(z) * (np.log1p(-np.exp(tail)) - tail)


@differentiable(lambda logit, z: np.exp(z * z / 2 + LOG_ROOT_2PI + log_spread(logit)))
def normal_score(logit: Array) -> Array:
    """The standard normal quantile: the inverse of `normal_logit`."""
    return -np.sign(logit) * special.ndtri_exp(-softplus(np.abs(logit)))

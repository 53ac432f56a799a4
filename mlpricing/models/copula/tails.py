"""Logits of the gamma and beta distribution functions, far beyond where they underflow."""

from collections.abc import Callable

import numpy as np
from scipy import special

from mlpricing.models.copula.dual import Array
from mlpricing.models.copula.special import softplus

_UNDERFLOW = 1e-200
# SciPy's series for the lower gamma tail stops short at large shapes, 4.5 deviations out.
_LARGE_SHAPE, _LARGE_SHAPE_TAIL = 1e5, 1e-5


def gamma_logit(shape: Array | float, x: Array) -> Array:
    """The logit of P(X <= x), for X gamma with unit scale."""
    shape, x = np.broadcast_arrays(shape, x)
    upper = x > shape
    tail = np.empty(x.shape)
    tail[upper] = special.gammaincc(shape[upper], x[upper])
    tail[~upper] = special.gammainc(shape[~upper], x[~upper])
    far = tail < np.where(~upper & (shape > _LARGE_SHAPE), _LARGE_SHAPE_TAIL, _UNDERFLOW)
    log_tail = np.log(np.maximum(tail, _UNDERFLOW))
    for rows, far_tail in ((far & upper, _far_upper_gamma), (far & ~upper, _far_lower_gamma)):
        if rows.any():
            log_tail[rows] = far_tail(shape[rows], x[rows])
    return np.where(upper, -1, 1) * (log_tail - np.log1p(-np.exp(log_tail)))


def beta_logit(a: Array | float, b: Array | float, logit: Array) -> Array:
    """The logit of P(X <= x), for X beta(a, b), given the logit of x."""
    # Of x and 1 - x, only the smaller is held to full precision.
    mirrored = logit > 0
    a, b = np.where(mirrored, b, a), np.where(mirrored, a, b)
    a, b, logit = np.broadcast_arrays(a, b, -np.abs(logit))
    x = special.expit(logit)
    lower = special.betainc(a, b, x)
    upper = 1 - lower
    rows = upper < 1e-4
    upper[rows] = special.betaincc(a[rows], b[rows], x[rows])
    result = np.log(np.maximum(lower, _UNDERFLOW) / np.maximum(upper, _UNDERFLOW))
    if (rows := lower < _UNDERFLOW).any():
        result[rows] = _far_lower_beta(a[rows], b[rows], logit[rows])
    if (rows := upper < _UNDERFLOW).any():
        result[rows] = -_far_lower_beta(b[rows], a[rows], -logit[rows])
    return np.where(mirrored, -result, result)


def log_gamma_kernel(shape: Array, x: Array) -> Array:
    """log(x^shape e^-x / Γ(shape)), arranged so that its rounding error does not move with x."""
    constant = shape * np.log(shape) - shape - special.gammaln(shape)
    return shape * np.log(x / shape) + (shape - x) + constant


def _fraction(terms: Callable[[Array], tuple[Array, Array]], depth: int) -> Array:
    """1 + d₁/(1 + d₂/(1 + ...)), where `terms(m)` gives d₂ₘ₋₁ and d₂ₘ."""
    odd, even = terms(np.arange(1.0, depth + 1)[:, None])
    value = np.ones(odd.shape[1])
    for index in reversed(range(depth)):
        value = 1 + odd[index] / (1 + even[index] / value)
    return value


def _far_lower_gamma(a: Array, x: Array) -> Array:
    def terms(m: Array) -> tuple[Array, Array]:
        middle = a + 2 * m - 1
        return -(a + m - 1) * x / ((middle - 1) * middle), m * x / (middle * (middle + 1))

    return log_gamma_kernel(a, x) - np.log(a * _fraction(terms, 24))


def _far_upper_gamma(a: Array, x: Array) -> Array:
    return log_gamma_kernel(a, x) - np.log(x * _fraction(lambda m: ((m - a) / x, m / x), 8))


def _far_lower_beta(a: Array, b: Array, logit: Array) -> Array:
    x = special.expit(logit)

    def terms(m: Array) -> tuple[Array, Array]:
        middle = a + 2 * m - 1
        odd = -(a + m - 1) * (a + b + m - 1) * x / ((middle - 1) * middle)
        return odd, m * (b - m) * x / (middle * (middle + 1))

    kernel = -a * softplus(-logit) - b * softplus(logit) - special.betaln(a, b)
    return kernel - np.log(a * _fraction(terms, 8))

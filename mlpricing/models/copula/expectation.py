"""The expectation of average cost × count, by quadrature.

With X = μW, E[XY] = μ E[Y] R. The dependence factor R is 1 under independence, and varies with
the count's mean alone, so one short table of it prices every member.
"""

from collections.abc import Callable

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebval, chebvander
from scipy import special

from mlpricing.models.copula.counts import Count, Truncated
from mlpricing.models.copula.dependence import Dependence
from mlpricing.models.copula.dual import Array
from mlpricing.models.copula.severities import Severity
from mlpricing.models.copula.special import log_spread
from mlpricing.scoring.forms.copula import Curve

# Logits, close together in the middle and far into the tails, where heavy costs still count.
_COST_STEPS = np.linspace(-3.2, 4.6, 196)
_COST_LOGITS = 3 * np.sinh(_COST_STEPS)
_COUNT_FIRST, _COUNT_STEP = -3.1, 0.1
_COUNT_LOGITS = 2 * np.sinh(_COUNT_FIRST + _COUNT_STEP * np.arange(73))
_COUNT_SPAN = (-20.0, 55.0)
_EXACT_TERMS, _SPARSE_TERMS = 48, 64
_LEGENDRE = special.roots_legendre(_SPARSE_TERMS)
_WIDTH_NODES = chebpts1(10)
_TO_SERIES = np.linalg.inv(chebvander(_WIDTH_NODES, len(_WIDTH_NODES) - 1))
_ONE = np.arcsinh(1)

# Of the logit of v, and the count y at which v = G(y).
TailMean = Callable[[Array, Array], Array]


def tail_means(severity: Severity, dependence: Dependence) -> TailMean:
    """E[W | V > v]."""
    curve = _tail_curve(_above(dependence), severity)
    return lambda logit, claims: np.sinh(curve(np.arcsinh(logit / 2)))


def shrinking_tail_means(
    severity: type[Severity], dispersion: Callable[[Array], Array], dependence: Dependence
) -> TailMean:
    """`tail_means`, where an average of y claims has the dispersion `dispersion(y)`.

    With M(y) for the tail mean of such an average, summation by parts leaves (y + 1) M(y + 1) -
    y M(y) in the place of M. M is interpolated in the root of the dispersion.
    """

    def width(claims: Array) -> Array:
        return np.sqrt(np.minimum(dispersion(np.maximum(claims, 1)), 2 * severity.bounds[1]))

    widest, least = width(np.array([1, np.inf]))
    middle, half = (widest + least) / 2, max((widest - least) / 2, 1e-9 * widest)
    above, widths = _above(dependence), middle + half * _WIDTH_NODES
    curves = [_tail_curve(above, severity(each**2)) for each in widths]

    def tail_mean(logit: Array, claims: Array) -> Array:
        excess = [
            (curve(np.arcsinh(logit / 2)) - _ONE) / w
            for curve, w in zip(curves, widths, strict=True)
        ]
        series = _TO_SERIES @ np.array(excess)

        def total(claims: Array) -> Array:
            at = width(claims)
            return claims * np.sinh(_ONE + at * chebval((at - middle) / half, series, tensor=False))

        return total(claims + 1) - total(claims)

    return tail_mean


def dependence_factors(
    tail_mean: TailMean,
    count_at: Callable[[Array], Count | Truncated],
    log_means: Array,
) -> Array:
    """R = 1 + Cov(W, Y) / E[Y], where Cov(W, Y) = Σ P(Y > y) (E[W | Y > y] - 1) over y."""
    rules = [_summation_rule(low, high) for low, high in count_at(log_means).span(*_COUNT_SPAN)]
    which = np.repeat(np.arange(len(rules)), [len(nodes) for nodes, _ in rules])
    nodes, weights = np.concatenate(rules, axis=1)
    logit = count_at(log_means[which]).logit(nodes)
    covariance = np.bincount(which, weights * special.expit(-logit) * (tail_mean(logit, nodes) - 1))
    return 1 + covariance / count_at(log_means).mean()


def _above(dependence: Dependence) -> Array:
    """The distribution over `_COST_LOGITS`, given that V lies above each of `_COUNT_LOGITS`."""
    weights = np.exp(log_spread(_COST_LOGITS)) * np.cosh(_COST_STEPS)
    a, b = (grid.ravel() for grid in np.meshgrid(_COST_LOGITS, _COUNT_LOGITS))
    above = special.expit(-dependence.conditional(a, b)).reshape(len(_COUNT_LOGITS), -1) * weights
    return above / above.sum(axis=1, keepdims=True)


def _tail_curve(above: Array, severity: Severity) -> Curve:
    # Nearly a logarithm for a heavy tail, and still defined where a normal cost turns negative.
    return Curve(_COUNT_FIRST, _COUNT_STEP, np.arcsinh(above @ severity.quantile(_COST_LOGITS)))


def _summation_rule(low: float, high: float) -> Array:
    """Nodes and weights for a sum over the whole numbers from `low` to `high`.

    After the first terms the summand is smooth, and its sum is its integral to within 1e-6. Both
    count distributions are defined between whole numbers.
    """
    if high - low < _EXACT_TERMS + _SPARSE_TERMS:
        nodes = np.arange(low, high + 1)
        return np.array([nodes, np.ones(len(nodes))])
    start, span = low + _EXACT_TERMS - 0.5, np.log((high + 0.5) / (low + _EXACT_TERMS - 0.5))
    nodes = start * np.exp(span * (_LEGENDRE[0] + 1) / 2)
    first = np.array([low + np.arange(_EXACT_TERMS), np.ones(_EXACT_TERMS)])
    return np.hstack([first, [nodes, nodes * span * _LEGENDRE[1] / 2]])

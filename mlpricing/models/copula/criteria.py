"""How well a copula describes pseudo-observations: RSCE, xvCIC and the Rn test.

Pseudo-observations come as `ranks`: two rows, each a permutation of 1 to n.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from mlpricing.models.copula.dependence import Dependence
from mlpricing.models.copula.dual import Array, Dual

EXACT_XVCIC_ROWS = 300
RN_ROWS = 1000
RN_DRAWS = 1000
_SMALLEST = 1e-15


@dataclass(frozen=True)
class Criteria:
    """The three criteria that look at the copula alone."""

    rsce: float
    xvcic: float
    rn: float
    rn_pvalue: float


def copula_criteria(ranks: Array, dependence: Dependence, seed: int) -> Criteria:
    """The criteria at the pseudo-likelihood θ, which is sought from the given copula's."""
    fitted = pseudo_fit(ranks, dependence)
    size, random = ranks.shape[1], np.random.default_rng(seed)
    xvcic = exact_xvcic if size <= EXACT_XVCIC_ROWS else approximate_xvcic
    tested, copula = ranks, fitted
    if size > RN_ROWS:
        tested = rank(ranks[:, random.choice(size, RN_ROWS, replace=False)], random)
        copula = pseudo_fit(tested, fitted)
    statistic, pvalue = rn_test(tested, copula, RN_DRAWS, random)
    return Criteria(rsce(ranks, fitted), xvcic(ranks, fitted), statistic, pvalue)


def rank(values: Array, random: np.random.Generator) -> Array:
    """The ranks within each row, from 1, with ties broken at random."""
    ranks = np.empty(values.shape, dtype=np.int64)
    for row, each in zip(ranks, values, strict=True):
        row[np.lexsort((random.random(len(each)), each))] = np.arange(1, len(each) + 1)
    return ranks


def pseudo_fit(ranks: Array, dependence: Dependence) -> Dependence:
    """The copula at the θ that maximises the pseudo-likelihood."""
    a, b = special.logit(ranks / (ranks.shape[1] + 1))
    theta = _peak(lambda theta: _score(dependence, theta, a, b).sum(keepdims=True), dependence, 1)
    return dependence.at(float(theta[0]))


def rsce(ranks: Array, fitted: Dependence) -> float:
    """The root of the summed squared gaps between the empirical copula and the fitted one."""
    size = ranks.shape[1]
    empirical = (1 + _sum_below(ranks, np.ones(size))) / size
    return float(np.linalg.norm(empirical - fitted.cdf(*(ranks / (size + 1)))))


def exact_xvcic(ranks: Array, fitted: Dependence) -> float:
    """Leave-one-out cross-validation of the pseudo-likelihood, by n fits side by side."""
    size = ranks.shape[1]
    others = ~np.eye(size, dtype=bool)
    # Line i holds the other rows, ranked anew without row i.
    a, b = (
        special.logit((each - (each > each[:, None]))[others].reshape(size, -1) / size)
        for each in ranks
    )
    theta = _peak(lambda theta: _score(fitted, theta[:, None], a, b).sum(axis=1), fitted, size)
    return _left_out_loglik(ranks, fitted.at(theta))


def approximate_xvcic(ranks: Array, fitted: Dependence) -> float:
    """`exact_xvcic` with each fit cut to one Newton step, in time n log² n.

    Without row i, each other row's two ranks either stay or fall by one. So four scores a row,
    summed over the quadrants around row i, give the exact score of every left-out fit.
    """
    size, theta = ranks.shape[1], fitted.family.theta
    # The clipped ranks, 0 and n, occur in no left-out sample.
    u, v = (
        [special.logit(np.clip(each - fall, 1, size - 1) / size) for fall in (0, 1)]
        for each in ranks
    )
    (stay, second), (first, both) = ([_score(fitted, theta, a, b) for b in v] for a in u)
    score = stay.sum() - stay
    score += _sum_above(ranks[0], first - stay) + _sum_above(ranks[1], second - stay)
    score += _sum_below(size + 1 - ranks, both - first - second + stay)
    step = 1e-5 * (1 + abs(theta))
    curvature = (stay - _score(fitted, theta + step, u[0], v[0])) / step
    left_out = theta + score / np.maximum(curvature.sum() - curvature, _SMALLEST)
    return _left_out_loglik(ranks, fitted.at(np.clip(left_out, *_theta_range(fitted))))


def rn_test(
    ranks: Array, fitted: Dependence, draws: int, random: np.random.Generator
) -> tuple[float, float]:
    """The statistic and multiplier-bootstrap p-value of Genest, Huang and Dufour (2013)."""
    size, theta = ranks.shape[1], fitted.family.theta
    u, v = ranks / (size + 1)
    # Line j, column i: whether row i lies at or below row j.
    left, below = u <= u[:, None], v <= v[:, None]
    model = fitted.cdf(u, v)
    spread = np.sqrt(np.maximum(model * (1 - model), _SMALLEST))
    both = left & below
    statistic = float(np.sum(((_shares(both) - model) / spread) ** 2))

    step = 1e-6 * (1 + abs(theta))
    theta_slope = (fitted.at(theta + step).cdf(u, v) - model) / step
    # The replicates are only compared with the statistic, so half the digits do, in half the time.
    short = np.float32
    terms = both.astype(short)
    terms -= _empirical_slope(u, below).astype(short)[:, None] * left
    terms -= _empirical_slope(v, left).astype(short)[:, None] * below
    terms -= np.outer(theta_slope.astype(short), _influence(ranks, fitted).astype(short))
    terms -= terms.mean(axis=1, keepdims=True)
    terms /= (size * spread).astype(short)[:, None]
    replicates = np.sum((terms @ random.standard_normal((size, draws)).astype(short)) ** 2, axis=0)
    return statistic, float((np.sum(replicates >= statistic) + 0.5) / (draws + 1))


def _empirical_slope(u: Array, other_below: Array) -> Array:
    """The empirical copula's partial derivative in u, by a difference of half-width 1/√n."""
    width = 1 / np.sqrt(len(u))
    low, high = np.maximum(u - width, 0), np.minimum(u + width, 1)
    inside = (u > low[:, None]) & (u <= high[:, None]) & other_below
    return _shares(inside) / (2 * width)


def _shares(marks: Array) -> Array:
    return marks.sum(axis=1, dtype=np.int32) / marks.shape[1]


def _influence(ranks: Array, fitted: Dependence) -> Array:
    """Each row's influence on the pseudo-likelihood θ, counting its effect on the others' ranks."""
    size = ranks.shape[1]
    u = ranks / (size + 1)
    a, b = special.logit(u)
    copula = fitted.at(Dual(fitted.family.theta, {"theta": 1.0}))
    slopes = copula.log_density(Dual(a, {"a": 1.0}), Dual(b, {"b": 1.0})).slopes
    score = influence = slopes["theta"]
    for each, share, name in zip(ranks, u, "ab", strict=True):
        product = score * slopes[name] / (share * (1 - share))
        influence = influence - _sum_above(each, product) / size + np.mean(product * share)
    return influence / np.mean(score**2)


def _score(dependence: Dependence, theta: Array | float, a: Array, b: Array) -> Array:
    return dependence.at(Dual(theta, {"theta": 1.0})).log_density(a, b).slopes["theta"]


def _left_out_loglik(ranks: Array, left_out: Dependence) -> float:
    return float(left_out.log_density(*special.logit((ranks - 0.5) / ranks.shape[1])).sum())


def _theta_range(dependence: Dependence) -> Array:
    return dependence.family.link(np.array(dependence.family.bounds))


def _peak(score: Callable[[Array], Array], start: Dependence, count: int) -> Array:
    """Where each of `count` scores falls through zero, or the bound that it points to.

    Secant steps, with a stride uphill or a bisection wherever the secant would stray.
    """
    least, most = _theta_range(start)
    low, high = np.full(count, -np.inf), np.full(count, np.inf)
    theta = np.full(count, np.clip(start.family.theta, least, most))
    value, stride = score(theta), 0.002
    secant = np.full(count, np.nan)
    for _ in range(100):
        low, high = np.where(value > 0, theta, low), np.where(value > 0, high, theta)
        fallback = np.where(
            np.isinf(high - low), theta + stride * np.sign(value), low / 2 + high / 2
        )
        following = np.clip(
            np.where((secant >= low) & (secant <= high), secant, fallback), least, most
        )
        moving = np.abs(following - theta) > 1e-8
        if not moving.any():
            break
        reached = score(following)
        with np.errstate(all="ignore"):
            secant = following - reached * (following - theta) / (reached - value)
        secant = np.where(moving, secant, following)
        theta, value, stride = following, reached, 4 * stride
    return theta


def _sum_above(ranks: Array, values: Array) -> Array:
    """For each row, the sum of `values` over the rows of higher rank."""
    ordered = np.empty(len(values))
    ordered[ranks - 1] = values
    return values.sum() - np.cumsum(ordered)[ranks - 1]


def _sum_below(ranks: Array, values: Array) -> Array:
    """For each row, the sum of `values` over the rows that are lower in both ranks."""
    # NumPy sorts small integers by their digits, which is far quicker.
    first = (ranks[0] - 1).astype(np.min_scalar_type(len(values)))
    order = np.argsort(ranks[1])
    total = np.zeros(len(values))
    # As in a merge sort: split each block of first ranks in two, in order of the second rank,
    # and credit the upper half with what precedes it in the lower half.
    for bit in reversed(range(len(values).bit_length())):
        half = first[order] >> bit
        upper = half & 1 == 1
        running = np.append(0.0, np.cumsum(np.where(upper, 0.0, values[order])))
        block_start = half >> 1 << (bit + 1)
        total[order] += np.where(upper, running[:-1] - running[block_start], 0.0)
        order = order[np.argsort(half, kind="stable")]
    return total

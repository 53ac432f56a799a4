import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from mlpricing.models.copula.counts import COUNTS, Truncated
from mlpricing.models.copula.dependence import Dependence
from mlpricing.models.copula.expectation import dependence_factors, shrinking_tail_means, tail_means
from mlpricing.models.copula.families import FAMILIES
from mlpricing.models.copula.severities import SEVERITIES
from mlpricing.scoring.forms.copula import Curve


def factor(severity, dispersion, count, size, mean, truncated, family, theta, rotation=0):
    def count_at(log_mean):
        whole = COUNTS[count](log_mean, size)
        return Truncated(whole) if truncated else whole

    dependence = Dependence(FAMILIES[family](theta, 4.0), rotation)
    tail_mean = tail_means(SEVERITIES[severity](dispersion), dependence)
    return dependence_factors(tail_mean, count_at, np.log([mean]))[0]


@pytest.mark.parametrize("severity", SEVERITIES)
@pytest.mark.parametrize("dispersion", [0.002, 1.0, 5.0])
@pytest.mark.parametrize("family", ["gaussian", "frank"])
def test_independence_gives_the_product_of_the_means(severity, dispersion, family):
    for count, mean, truncated in [("poisson", 0.3, True), ("negative_binomial", 2e6, False)]:
        found = factor(severity, dispersion, count, 0.5, mean, truncated, family, 0.0)
        assert found == pytest.approx(1, abs=1e-8)


@pytest.mark.parametrize(
    ("severity", "count", "mean", "truncated", "family", "theta", "rotation"),
    [
        ("gamma", "poisson", 2.0, True, "gaussian", -0.6, 0),
        ("lognormal", "negative_binomial", 0.4, True, "t", 0.5, 0),
        ("weibull", "negative_binomial", 30.0, True, "clayton", 2.0, 90),
        ("inverse_gamma", "poisson", 0.7, False, "gumbel", 2.0, 270),
        ("inverse_gaussian", "negative_binomial", 3e6, False, "frank", 6.0, 0),
        ("normal", "negative_binomial", 4.0, True, "joe", 3.0, 0),
    ],
)
def test_quadrature_agrees_with_simulation(
    known, severity, count, mean, truncated, family, theta, rotation
):
    u, v = known.pairs(family, theta, rotation, 40_000, np.random.default_rng(1))
    law = known.count(count, mean)
    counts = law.isf((1 - v) * (law.sf(0) if truncated else 1))
    ratios = known.severity(severity, 0.25).ppf(u)
    products = (ratios - ratios.mean()) * (counts - counts.mean()) / counts.mean()
    found = factor(severity, 0.25, count, known.size, mean, truncated, family, theta, rotation)
    assert abs(found - 1 - products.mean()) < 3.5 * stats.sem(products) < 0.1 * abs(found - 1)


@pytest.mark.parametrize("rho", [-0.9, -0.3, 0.5, 0.9])
@pytest.mark.parametrize(("mean", "size"), [(0.2, 0.3), (5.0, 2.0), (300.0, 0.8), (4e4, 900.0)])
def test_quadrature_matches_the_gaussian_lognormal_closed_form(known, rho, mean, size):
    # Weighting by a lognormal W shifts the count's normal score by ρσ.
    above = known.count("negative_binomial", mean, size).sf(np.arange(100_000))
    exact = stats.norm.cdf(stats.norm.ppf(above) + rho * 1.2).sum() / mean
    found = factor("lognormal", 1.44, "negative_binomial", size, mean, False, "gaussian", rho)
    assert found == pytest.approx(exact, abs=2e-5)


@pytest.mark.parametrize("severity", ["gamma", "lognormal"])
@pytest.mark.parametrize("mean", [0.8, 6.0, 400.0])
def test_quadrature_agrees_with_simulation_where_the_dispersion_shrinks(known, severity, mean):
    def dispersion(claims):
        return 0.01 + 1.5 / claims

    u, v = known.pairs("gaussian", 0.7, 0, 100_000, np.random.default_rng(2))
    counts = known.count("negative_binomial", mean).ppf(v)
    ratios = known.severity(severity, dispersion(np.maximum(counts, 1))).ppf(u)
    excess = (ratios - 1) * counts / mean
    dependence = Dependence(FAMILIES["gaussian"](0.7))
    tail_mean = shrinking_tail_means(SEVERITIES[severity], dispersion, dependence)
    count = COUNTS["negative_binomial"]
    (found,) = dependence_factors(tail_mean, lambda at: count(at, known.size), np.log([mean]))
    assert abs(found - 1 - excess.mean()) < 3.5 * stats.sem(excess) < 0.1 * (found - 1)


def test_curve_interpolates_a_smooth_function():
    curve, x = Curve(-1.0, 0.25, np.sin(-1 + 0.25 * np.arange(13))), np.linspace(-1, 2, 50)
    assert_allclose(curve(x), np.sin(x), atol=1e-5)

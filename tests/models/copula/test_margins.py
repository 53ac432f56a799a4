import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.special import expit, logsumexp

from mlpricing.models.copula.counts import COUNTS, Truncated
from mlpricing.models.copula.severities import SEVERITIES


@pytest.mark.parametrize("name", SEVERITIES)
@pytest.mark.parametrize("dispersion", [0.01, 0.4, 3.0])
def test_severity_matches_scipy_and_has_mean_one(known, name, dispersion):
    law, severity = known.severity(name, dispersion), SEVERITIES[name](dispersion)
    w = np.exp(np.sqrt(dispersion) * np.linspace(-2, 2, 9))
    assert law.mean() == pytest.approx(1)
    assert_allclose(severity.log_density(np.log(w)), law.logpdf(w) + np.log(w), atol=1e-9)
    assert_allclose(severity.logit(np.log(w)), law.logcdf(w) - law.logsf(w), atol=1e-9)
    assert_allclose(severity.quantile(severity.logit(np.log(w))), w, rtol=1e-8)


@pytest.mark.parametrize("name", COUNTS)
def test_count_matches_scipy_whole_and_truncated(known, name):
    y, mean = np.array([1.0, 1, 2, 5, 9, 40]), np.array([0.01, 30, 0.5, 4, 20, 3])
    law, count = known.count(name, mean, 0.7), COUNTS[name](np.log(mean), 0.7)
    assert_allclose(count.log_mass(y), law.logpmf(y))
    assert_allclose(count.logit(y), law.logcdf(y) - law.logsf(y))
    truncated = Truncated(count)
    assert_allclose(truncated.log_mass(y), law.logpmf(y) - law.logsf(0))
    assert_allclose(truncated.logit(y), np.log(law.cdf(y) - law.cdf(0)) - law.logsf(y))
    assert_allclose(truncated.mean(), mean / law.sf(0))
    logit = np.array([6.0, -3, 0, 1, -1, 9])
    assert_array_equal(count.quantile(logit), law.ppf(expit(logit)))
    assert_array_equal(truncated.quantile(logit), law.ppf(1 - expit(-logit) * law.sf(0)))


@pytest.mark.parametrize("name", COUNTS)
@pytest.mark.parametrize("deviations", [-150, -40, -6, 6, 40, 150])
def test_counts_in_the_millions_hold_far_tails(known, name, deviations):
    law = known.count(name, 4e6, 1e6)
    y = np.round(4e6 + deviations * law.std())
    steps = np.arange(30_000)
    tail = logsumexp(law.logpmf(y + 1 + steps if deviations > 0 else y - steps))
    logit = COUNTS[name](np.log([4e6]), 1e6).logit(np.array([y]))
    assert_allclose(logit, -np.sign(deviations) * tail, atol=1e-6)


def test_a_count_whose_tail_underflows_keeps_its_logit():
    tail = logsumexp(stats.poisson.logpmf(np.arange(501, 600), 2.0))
    assert np.exp(tail) == 0
    assert_allclose(COUNTS["poisson"](np.log([2.0])).logit(np.array([500.0])), -tail)

import runpy

import numpy as np
import pytest
from scipy import stats

from mlpricing.premium.margin.distribution import TotalCost, bernoulli_total, poisson_total
from mlpricing.premium.margin.outlook import CostOutlook, ResidualSums


def agrees(total, draws):
    assert total.mean == pytest.approx(draws.mean(), rel=0.003)
    assert total.std_dev == pytest.approx(draws.std(), rel=0.01)
    assert total.skewness == pytest.approx(stats.skew(draws), abs=0.025)
    for confidence in (0.9, 0.95, 0.99):
        threshold = np.quantile(draws, confidence)
        assert total.value_at_risk(confidence) == pytest.approx(threshold, rel=0.006)
        tail = draws[draws > threshold].mean()
        assert total.tail_value_at_risk(confidence) == pytest.approx(tail, rel=0.006)
    for deviations in (-1, 0, 1, 2):
        retention = total.mean + deviations * total.std_dev
        simulated = np.maximum(draws - retention, 0).mean()
        assert total.stop_loss(retention) == pytest.approx(simulated, rel=0.05)


def test_poisson_moments_and_stop_loss_agree_with_simulation():
    random = np.random.default_rng(0)
    draws = random.gamma(0.5 * random.poisson(80, 400_000), 200)
    agrees(
        poisson_total(80, tuple(stats.gamma(0.5, scale=200).moment(k) for k in (1, 2, 3))), draws
    )


def test_bernoulli_moments_and_stop_loss_agree_with_simulation():
    random = np.random.default_rng(0)
    chance, value, risks = [0.01, 0.05, 0.3], [9_700, 3_100, 530], [900, 400, 50]
    draws = random.binomial(risks, chance, (400_000, 3)) @ value
    agrees(bernoulli_total(chance, value, risks), draws)


def test_the_uniform_case_of_the_source():
    # n.e.V.q and n.e.V².q.(1 − e.q), and the margin that the source rounds to 2·sd / mean.
    n, e, value, q = 1000, 0.5, 20_000, 0.04
    total = bernoulli_total(e * q, value, n)
    assert total.mean == pytest.approx(n * e * value * q)
    assert total.std_dev**2 == pytest.approx(n * e * value**2 * q * (1 - e * q))
    assert total.classic_margin(stats.norm.cdf(2)) == pytest.approx(2 * total.std_dev / total.mean)


@pytest.mark.parametrize("skewness", [-0.8, 0.0, 0.4, 3.0])
@pytest.mark.parametrize("retention", [0.0, 95.0, 112.0, 300.0])
def test_stop_loss_is_the_integral_of_the_survival_function(skewness, retention):
    amounts = np.linspace(retention, 900, 200_001)
    integral = np.trapezoid(stats.pearson3.sf(amounts, skewness, 100, 10), amounts)
    assert TotalCost(100, 10, skewness).stop_loss(retention) == pytest.approx(integral, abs=1e-3)


def test_a_certain_cost_needs_no_margin():
    outturn = CostOutlook(ResidualSums(0, 0, 0, 0, 0), 100.0, 1, 1, 1)
    assert outturn.margin(0.95) == 0
    assert outturn.total_cost().tail_value_at_risk(0.95) == 100


def test_a_skew_to_the_left_does_not_cut_the_margin():
    left, even = (CostOutlook(ResidualSums(25, c, 25, c, c), 100.0, 1, 1, 1) for c in (-60, 0))
    assert left.margin(0.95) == even.margin(0.95)


def test_the_margin_falls_with_size_but_not_below_the_error_of_the_history():
    outturn, z = CostOutlook(ResidualSums(25, 0, 25, 0, 0), 100.0, 1, 1, 1), stats.norm.ppf(0.95)
    assert outturn.margin(0.95) == pytest.approx(z * 0.05 * 2**0.5)
    assert outturn.grown(100, with_history=True).margin(0.95) == pytest.approx(z * 0.005 * 2**0.5)
    assert outturn.grown(1e8, with_history=False).margin(0.95) == pytest.approx(z * 0.05)


@pytest.mark.parametrize("scenario", [0, 2])
def test_the_margin_covers_as_often_as_it_says_and_the_classic_one_does_not(root, scenario):
    study = runpy.run_path(str(root / "benchmarks" / "margin.py"))
    ours, classic, _, _ = study["study"](study["SCENARIOS"][scenario], 2_000, 1_500)
    assert 0.93 <= ours <= 0.97
    assert classic < 0.9

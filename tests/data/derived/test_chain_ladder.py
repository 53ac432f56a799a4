import numpy as np
import pytest

from mlpricing.data.derived.chain_ladder import Development


def test_the_chain_ladder_gives_macks_published_figures(taylor_ashe):
    triangle = np.array([row + [0] * (10 - len(row)) for row in taylor_ashe], float)
    found = Development.of(triangle).chain_ladder(triangle.sum(axis=1))
    assert (found.ultimate - found.paid).sum() == pytest.approx(18_680_856, abs=1)
    assert found.std_error == pytest.approx(2_447_095, abs=1)
    reserves, errors = (found.ultimate - found.paid)[1:], np.sqrt(found.covariance.diagonal())[1:]
    assert (100 * errors / reserves).round().tolist() == [80, 26, 19, 27, 29, 26, 22, 23, 29]


@pytest.mark.parametrize(("mean_delay", "trend", "season"), [(1.0, 0.0, 0.0), (2.5, 0.12, 0.2)])
def test_the_last_year_is_unbiased_and_its_interval_covers(mean_delay, trend, season):
    """Simulated: compound Poisson months with geometric delays, in a growing portfolio."""
    chance, months = np.random.default_rng(0), np.arange(36)
    exposure = 400 + 10.0 * months
    delays = (mean_delay / (1 + mean_delay)) ** months / (1 + mean_delay)
    known = months[:, None] + months < 36
    errors, scores = [], []
    for _ in range(1000):
        counts = chance.poisson(np.outer(exposure * (1 + season * (months % 12) / 12), delays))
        amounts = chance.gamma(0.7 * counts, 100 * (1 + trend) ** (months[:, None] / 12))
        triangle = amounts * known
        found = Development.of(triangle).complete(triangle.sum(axis=1), exposure, np.ones(36))
        errors.append(found.ultimate[-12:].sum() / amounts[-12:].sum() - 1)
        scores.append(
            errors[-1] * amounts[-12:].sum() / np.sqrt(found.covariance[-12:, -12:].sum())
        )
    assert found.expected.any() or mean_delay == 1
    assert abs(np.mean(errors)) < 0.2 * np.std(errors)
    assert 0.92 <= np.mean(np.abs(scores) < 1.96) <= 0.98


def test_a_month_with_nothing_paid_yet_gets_the_expected_cost():
    triangle = np.zeros((6, 6))
    triangle[:5, 1] = 100
    found = Development.of(triangle).complete(
        triangle.sum(axis=1), np.array([10, 10, 10, 10, 10, 30.0]), np.ones(6)
    )
    assert found.ultimate.tolist() == pytest.approx([100] * 5 + [300])

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit, logit

from mlpricing.models.copula.dependence import Dependence
from mlpricing.models.copula.dual import Dual
from mlpricing.models.copula.families import FAMILIES
from mlpricing.models.copula.student import student_angle, student_logit

THETAS = {"gaussian": -0.5, "t": 0.4, "clayton": 1.5, "gumbel": 1.7, "frank": 7.0, "joe": 2.0}
COPULAS = [(name, rotation) for name, family in FAMILIES.items() for rotation in family.rotations]
U, V = (grid.ravel() for grid in np.meshgrid([0.02, 0.3, 0.5, 0.9], [0.05, 0.5, 0.71, 0.97]))


def copula(name, rotation=0):
    return Dependence(FAMILIES[name](THETAS[name], 4.0), rotation)


def test_values_match_r(shared):
    table = pd.read_csv(shared / "reference/copula_values.csv")
    assert set(table.family) == set(FAMILIES)
    for (name, theta), rows in table.groupby(["family", "theta"]):
        family, u, v = FAMILIES[name](theta, 4.0), rows.u.to_numpy(), rows.v.to_numpy()
        close = {"rtol": 0, "atol": 1e-9, "err_msg": f"{name} {theta}"}
        assert_allclose(family.cdf(u, v), rows.cdf, **close)
        assert_allclose(np.exp(family.log_density(logit(u), logit(v))), rows.pdf, **close)
        assert_allclose(expit(family.conditional(logit(u), logit(v))), rows.dC_du, **close)
        assert_allclose(family.tau(), rows.tau, **close)


@pytest.mark.parametrize("name", ["clayton", "gumbel", "frank", "joe"])
def test_archimedean_cdf_is_the_textbook_one(known, name):
    assert_allclose(copula(name).cdf(U, V), known.archimedean[name](U, V, THETAS[name]), atol=1e-12)


@pytest.mark.parametrize("name", ["gaussian", "t"])
def test_elliptical_cdf_at_the_medians_is_sheppards_formula(name):
    half = np.array([0.5])
    assert_allclose(copula(name).cdf(half, half), 0.25 + np.arcsin(THETAS[name]) / (2 * np.pi))


@pytest.mark.parametrize(("name", "rotation"), COPULAS)
def test_conditional_and_density_are_the_cdfs_derivatives(name, rotation):
    each, step = copula(name, rotation), 1e-6
    slope = (each.cdf(U + step, V) - each.cdf(U - step, V)) / (2 * step)
    assert_allclose(expit(each.conditional(logit(U), logit(V))), slope, atol=1e-7)
    high, low = (expit(each.conditional(logit(U), logit(V + side))) for side in (step, -step))
    density = np.exp(each.log_density(logit(U), logit(V)))
    assert_allclose(density, (high - low) / (2 * step), atol=1e-6)


@pytest.mark.parametrize(("name", "rotation"), COPULAS)
def test_tau_and_draws_agree_with_independent_samples(known, name, rotation):
    each, random = copula(name, rotation), np.random.default_rng(0)
    u, v = known.pairs(name, THETAS[name], rotation, 8000, random)
    drawn = expit(each.draw(logit(u), random))
    assert stats.kendalltau(u, v).statistic == pytest.approx(each.tau(), abs=0.025)
    for counts in (v, drawn):
        empirical = ((u <= U[:, None]) & (counts <= V[:, None])).mean(axis=1)
        assert_allclose(empirical, each.cdf(U, V), atol=0.02)


@pytest.mark.parametrize("name", FAMILIES)
def test_far_tails_stay_finite_with_exact_slopes(name):
    logits = [-5000.0, -800.0, -30.0, 0.3, 30.0, 800.0, 5000.0]
    a, b = (grid.ravel() for grid in np.meshgrid(logits, np.add(logits, 0.1)))
    conditional = copula(name).conditional(a, Dual(b, {"b": 1.0}))
    # The density is the slope of D in v, which the automatic slope gives by another road.
    spread = lambda x: -np.logaddexp(0, x) - np.logaddexp(0, -x)  # noqa: E731
    steep = conditional.slopes["b"] > 1e-200
    density = (
        np.log(conditional.slopes["b"][steep]) + (spread(conditional.value) - spread(b))[steep]
    )
    assert np.isfinite(conditional.value).all()
    assert_allclose(copula(name).log_density(a, b)[steep], density, rtol=1e-8, atol=1e-7)


@pytest.mark.parametrize("freedom", [2.0, 4.7, 101.0])
def test_student_table_matches_scipy(freedom):
    t = np.append(np.linspace(-9, 9, 201), [-400.0, 55.5])
    exact = stats.t.logcdf(t, freedom) - stats.t.logsf(t, freedom)
    angle = np.arcsinh(t / np.sqrt(freedom))
    assert_allclose(student_logit(angle, freedom), exact, rtol=1e-10, atol=1e-10)
    assert_allclose(student_angle(exact, freedom), angle, rtol=1e-10, atol=1e-10)

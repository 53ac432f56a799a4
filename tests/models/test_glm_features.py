"""Interactions, the premium alone, long tails, weights and inference, all on simulated members."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from glum import GeneralizedLinearRegressor

from mlpricing import Glm, InputError
from mlpricing.models.design import penalty
from mlpricing.models.sample import sample_of
from mlpricing.scoring.forms import load_form

FACTORS = ["age", "region", "sex"]
LOG = sm.families.links.Log()


@pytest.fixture(scope="module")
def rows(simulated_members):
    rows = simulated_members(4000).rename(columns={"visits": "claims", "paid": "cost"})
    return rows.assign(band=np.where(rows["age"] < 40, "young", "old"))


def fit(rows, factors, **params):
    glm = Glm(**params)
    sample = sample_of(rows[factors], rows[["claims", "cost"]], rows["years"], glm.needs_rows)
    return glm.fit_sample(sample), sample


def test_a_named_interaction_has_the_coefficients_intervals_and_p_values_of_statsmodels(rows):
    glm, sample = fit(rows, ["band", "region"], alpha=0, interactions=[["band", "region"]])
    table = glm.tables(sample, [])["coefficients.csv"].set_index(["part", "factor", "level"])
    terms = "C(band, Treatment('old')) * C(region, Treatment('north'))"
    paid = rows.query("claims > 0").eval("average = cost / claims")
    expected = {
        "frequency": smf.glm(
            f"claims ~ {terms}", rows, family=sm.families.Poisson(), exposure=rows["years"]
        ).fit(tol=1e-13),
        "severity": smf.glm(
            f"average ~ {terms}", paid, family=sm.families.Gamma(LOG), var_weights=paid["claims"]
        ).fit(tol=1e-13, use_t=True),
    }
    for part, theirs in expected.items():
        ours = table.loc[part].query("std_error > 0")
        assert list(ours.index[-2:]) == [
            ("band × region", "young × east"),
            ("band × region", "young × south"),
        ]
        np.testing.assert_allclose(ours["coefficient"], theirs.params, atol=1e-7)
        np.testing.assert_allclose(ours["p_value"], theirs.pvalues, atol=1e-6)
        interval = ours[["relativity_low", "relativity_high"]]
        np.testing.assert_allclose(interval, np.exp(theirs.conf_int()), rtol=1e-6)


def test_the_interval_of_a_curve_is_that_of_statsmodels_for_the_same_contrast(rows):
    rows = rows.assign(age=rows["age"] // 16)
    glm, sample = fit(rows, ["age"], alpha=0, knots=20)
    ours = glm.tables(sample, [])["relativities.csv"].query("part == 'frequency' and p_value >= 0")
    base = glm.factors_[0].median
    theirs = smf.glm(
        f"claims ~ C(age, Treatment({base}))",
        rows,
        family=sm.families.Poisson(),
        exposure=rows["years"],
    ).fit(tol=1e-13)
    interval = ours[["relativity_low", "relativity_high"]]
    np.testing.assert_allclose(interval, np.exp(theirs.conf_int()[1:]), rtol=1e-6)


@pytest.mark.parametrize("parts", ["frequency_severity", "premium"])
def test_the_penalised_fit_is_that_of_glum(rows, parts):
    pairs = [["age", "sex"], ["region", "sex"]]
    glm, sample = fit(rows, FACTORS, alpha=5, interactions=pairs, parts=parts)
    (part, ours), dense = next(iter(glm.coefficients_.items())), glm.design_.dense(sample.codes)
    total, exposure = sample["claims" if part == "frequency" else "cost"], sample["exposure"]
    mean = total.sum() / exposure.sum()
    theirs = GeneralizedLinearRegressor(
        family="poisson" if part == "frequency" else "tweedie(1.5)",
        alpha=5 / sample["claims"].sum(),
        P2=penalty(glm.design_)[1:, 1:],
        gradient_tol=1e-10,
    ).fit(dense[:, 1:].copy(), total / exposure / mean, sample_weight=exposure)
    np.testing.assert_allclose(
        np.exp(dense @ ours), mean * theirs.predict(dense[:, 1:].copy()), 1e-5
    )


def test_the_premium_alone_is_the_tweedie_fit_of_statsmodels_on_rows(rows):
    glm, sample = fit(rows, ["region", "sex"], alpha=0, parts="premium")
    table = glm.tables(sample, [])["coefficients.csv"].query("std_error > 0")
    base = glm.factors_[1].labels[glm.factors_[1].base]
    theirs = smf.glm(
        f"rate ~ C(region, Treatment('north')) + C(sex, Treatment('{base}'))",
        rows.eval("rate = cost / years"),
        family=sm.families.Tweedie(LOG, var_power=1.5),
        var_weights=rows["years"],
    ).fit(tol=1e-13)
    assert set(table["part"]) == {"premium"}
    np.testing.assert_allclose(table["coefficient"], theirs.params, atol=1e-7)
    np.testing.assert_allclose(table["std_error"], theirs.bse, rtol=1e-6)
    assert glm.predict(rows)[["frequency", "severity"]].isna().all(axis=None)


@pytest.mark.parametrize("parts", ["frequency_severity", "premium"])
def test_auto_finds_the_planted_interaction_among_noise_and_no_other(rows, parts):
    chance = np.random.default_rng(0)
    noisy = rows.assign(
        noise=chance.normal(size=len(rows)), plan=chance.choice([*"abc"], len(rows))
    )
    glm, _ = fit(noisy, [*FACTORS, "noise", "plan"], interactions="auto", parts=parts)
    assert glm.interactions_ == [("age", "sex")]
    additive = fit(noisy, [*FACTORS, "noise", "plan"], parts=parts)[0]
    errors = [
        np.abs(np.log(each.predict(noisy)["pure_premium"] / rows["truth"])).mean()
        for each in (glm, additive)
    ]
    assert errors[0] < 0.65 * errors[1]


def test_auto_finds_nothing_where_the_truth_is_additive(rows):
    chance = np.random.default_rng(1)
    claims = chance.poisson(rows["years"] * np.exp(np.sin(rows["age"] / 6) + (rows["sex"] == "F")))
    rows = rows.assign(claims=claims, cost=chance.gamma(2.0 * claims, 50))
    assert fit(rows, FACTORS, interactions="auto")[0].interactions_ == []


def test_a_combination_without_claims_or_members_takes_the_price_of_its_two_factors(rows):
    young = rows["band"] == "young"
    rows = rows[~(young & (rows["region"] == "east"))]
    nothing = (young & (rows["region"] == "north"))[rows.index]
    kept = rows[~nothing | ((rows["claims"] == 0) & (rows["id"] < 10))]
    glm, _ = fit(kept, ["band", "region"], alpha=0, interactions=[["band", "region"]])
    prices = glm.predict(pd.DataFrame({"band": "young", "region": ["south", "north", "east"]}))
    assert prices["pure_premium"].min() > 0.1 * prices["pure_premium"][0]


def test_the_rating_tables_of_an_interaction_multiply_out_to_the_prices(rows):
    glm, sample = fit(rows, ["band", "region", "sex"], interactions=[["sex", "band"]])
    for held, count in (({}, 4), ({2: 1.0}, 2), ({0: 1.0, 1: 0.0, 2: 1.0}, 0)):
        codes = sample.codes.copy()
        codes[:, list(held)] = list(held.values())
        base, terms = glm.rating_table(held)
        tabled = base * np.prod([term.premium.take(term.places(codes)) for term in terms], axis=0)
        assert len(terms) == count
        np.testing.assert_allclose(tabled, np.multiply(*glm.price(codes)), rtol=1e-12)


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"interactions": [["age", "sexx"]]}, "no factor 'sexx'.*'sex'"),
        ({"interactions": ["age", "sex"]}, "pairs of factors"),
        ({"interactions": "all"}, "must be `auto`"),
        ({"interactions": True}, "must be `auto`"),
        ({"interactions": [["age", "age"]]}, "repeats"),
        ({"interactions": [["age", "sex"], ["sex", "age"]]}, "repeats"),
        ({"parts": "tweedie"}, "params.parts"),
        ({"parts": "premium", "count": "negative_binomial"}, "fits no count"),
    ],
)
def test_a_wrong_parameter_is_named(rows, params, message):
    with pytest.raises(InputError, match=message):
        fit(rows[:200], FACTORS, **params)


@pytest.mark.parametrize(
    "params",
    [{}, {"parts": "premium"}, {"count": "negative_binomial"}, {"interactions": [["age", "sex"]]}],
)
def test_whole_number_weights_give_the_unpenalised_prices_of_repeated_rows(rows, params):
    rows = rows[:2000].assign(claims=lambda own: own["claims"] * (1 + own["id"] % 3))
    weights = np.random.default_rng(2).integers(1, 6, len(rows))
    repeated = rows.loc[rows.index.repeat(weights)]
    weighted = Glm(alpha=0, **params).fit(
        rows[FACTORS], rows[["claims", "cost"]], rows["years"], sample_weight=weights
    )
    expected = fit(repeated, FACTORS, alpha=0, **params)[0].predict(rows)
    np.testing.assert_allclose(weighted.predict(rows), expected, rtol=1e-6)


@pytest.fixture(scope="module")
def with_history():
    """Last year's cost is nothing for 60%, lognormal for the others, and unknown for 10%."""
    chance, count = np.random.default_rng(3), 12_000
    prior = np.where(chance.random(count) < 0.6, 0, chance.lognormal(6.5, 1.8, count))
    truth = np.where(prior > 0, 500 * (1 + prior / 200) ** 0.6, 200)
    new = chance.random(count) < 0.1
    rows = pd.DataFrame({"prior": np.where(new, np.nan, prior), "years": 1.0})
    rows["truth"] = np.where(new, 700, truth)
    rows["sex"] = chance.choice(["F", "M"], count)
    rows["claims"] = chance.poisson(rows["truth"] ** 0.5 / 10)
    rows["cost"] = chance.gamma(0.7 * rows["claims"], 10 * rows["truth"] ** 0.5 / 0.7)
    return rows


@pytest.mark.filterwarnings("ignore:.*missing value")
@pytest.mark.parametrize("parts", ["frequency_severity", "premium"])
def test_a_mostly_zero_factor_with_a_long_tail_is_priced_near_the_truth(with_history, parts):
    prices = fit(with_history, ["prior"], parts=parts)[0].predict(with_history)["pure_premium"]
    errors = np.abs(np.log(prices / with_history["truth"]))
    assert errors.mean() < 0.04
    assert errors[with_history["prior"] == 0].max() < 0.06
    assert prices.max() < 1.3 * with_history["truth"].max()


@pytest.mark.parametrize("parts", ["frequency_severity", "premium"])
def test_the_form_alone_gives_the_same_prices_in_any_batch(with_history, parts, tmp_path):
    rows = with_history.assign(age=np.arange(len(with_history)) % 60)
    pairs = [["prior", "sex"], ["age", "prior"]]
    glm, sample = fit(rows, ["age", "prior", "sex"], parts=parts, interactions=pairs)
    glm.save(tmp_path)
    form = load_form(tmp_path)
    assert form.premium_only == (parts == "premium")
    np.testing.assert_array_equal(form.price(sample.codes), glm.price(sample.codes))
    np.testing.assert_array_equal(form.price(sample.codes[:1]), np.array(glm.fitted_)[:, :1])
    dense = glm.design_.dense(sample.codes)
    for own in glm.coefficients_.values():
        np.testing.assert_allclose(glm.design_.linear(sample.codes, own), dense @ own, atol=1e-12)


def test_multipliers_do_not_compound_beyond_the_cost_of_ailments_that_add_up():
    chance, count = np.random.default_rng(4), 10_000
    frailty = chance.lognormal(0, 1, (count, 1))
    ailments = chance.random((count, 6)) < np.minimum(0.08 * frailty, 0.9)
    truth = 300 + ailments @ np.full(6, 3000)
    rows = pd.DataFrame(ailments).add_prefix("ailment ").assign(years=1.0, claims=1)
    rows["prior"] = truth * chance.lognormal(0, 1, count) * (chance.random(count) < 0.7)
    rows["cost"] = truth * chance.gamma(1, 1, count)
    factors = [*rows.columns[:6], "prior"]
    textbook, (glm, sample) = fit(rows, factors, alpha=0)[0], fit(rows, factors)
    prices = glm.predict(rows)["pure_premium"]
    assert textbook.predict(rows)["pure_premium"].max() > 10 * truth.max()
    assert prices.max() < truth.max()
    assert np.corrcoef(prices, truth)[0, 1] > 0.9
    assert glm.tables(sample, [])["fit.json"]["ceiling"] == pytest.approx(prices.max())


@pytest.mark.filterwarnings("ignore:.*missing value")
@pytest.mark.parametrize("params", [{"alpha": 0}, {"interactions": "auto"}])
def test_factors_that_are_missing_together_give_new_members_their_own_mean(with_history, params):
    rows = with_history.assign(visits=np.floor(with_history["prior"] ** 0.3 / 2))
    prices = fit(rows, ["prior", "visits"], **params)[0].predict(rows)["pure_premium"]
    new = rows["prior"].isna()
    np.testing.assert_allclose(prices[new], rows["cost"][new].mean(), rtol=0.03)

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import mlpricing
from mlpricing.models.design import learn_design, penalty
from mlpricing.models.glm.binned import BinnedMatrix
from mlpricing.models.glm.estimator import Glm
from mlpricing.models.sample import sample_of


def fit(rows, factors, **params):
    glm = Glm(**params)
    y = rows[["visits", "paid"]].set_axis(["claims", "cost"], axis=1)
    sample = sample_of(rows[factors], y, rows["years"], glm.needs_rows)
    return glm.fit_sample(sample), sample


def coefficients(rows, factors=("band", "region", "sex"), **params):
    glm, sample = fit(rows, list(factors), **params)
    return glm.tables(sample, [])["coefficients.csv"].set_index(["part", "factor", "level"])


@pytest.fixture(scope="module")
def rows(simulated_members):
    rows = simulated_members()
    return rows.assign(
        band=pd.cut(rows["age"], [0, 30, 55, 99], labels=["a", "b", "c"]).astype(str)
    )


def indicators(rows, table):
    terms = [key for key, row in table.iterrows() if row["std_error"] > 0]
    columns = [np.ones(len(rows)) if f == "intercept" else rows[f] == level for f, level in terms]
    return terms, np.column_stack(columns).astype(float)


def test_cells_give_the_coefficients_and_errors_of_statsmodels_on_rows(rows):
    table = coefficients(rows, alpha=0)
    terms, design = indicators(rows, table.loc["frequency"])
    poisson = sm.GLM(rows["visits"], design, sm.families.Poisson(), exposure=rows["years"])
    paid = rows[rows["visits"] > 0]
    gamma = sm.GLM(
        paid["paid"] / paid["visits"],
        design[paid.index],
        sm.families.Gamma(sm.families.links.Log()),
        var_weights=paid["visits"],
    )
    for part, model in (("frequency", poisson), ("severity", gamma)):
        expected, found = model.fit(tol=1e-13), table.loc[part].loc[terms]
        np.testing.assert_allclose(found["coefficient"], expected.params, atol=1e-7)
        np.testing.assert_allclose(found["std_error"], expected.bse, rtol=1e-6)


def test_the_negative_binomial_is_that_of_statsmodels(rows):
    chance = np.random.default_rng(1)
    rows = rows.assign(visits=rows["visits"] * chance.integers(0, 4, len(rows)))
    glm, sample = fit(rows, ["region", "sex"], alpha=0, count="negative_binomial")
    tables = glm.tables(sample, [])
    table = tables["coefficients.csv"].set_index(["part", "factor", "level"]).loc["frequency"]
    terms, design = indicators(rows, table)
    model = sm.NegativeBinomial(rows["visits"], design, exposure=rows["years"])
    expected = model.fit(
        method="newton", start_params=[*table.loc[terms, "coefficient"] + 0.05, 1], disp=0
    )
    np.testing.assert_allclose(table.loc[terms, "coefficient"], expected.params[:-1], atol=1e-5)
    assert tables["fit.json"]["size"] == pytest.approx(1 / expected.params.iloc[-1], rel=1e-4)


@pytest.mark.parametrize("alpha", [0, 5])
def test_splitting_a_row_in_two_changes_no_coefficient(rows, alpha):
    even = rows[rows["visits"] % 2 == 0]
    halves = even.assign(**{name: even[name] / 2 for name in ("years", "visits", "paid")})
    split = pd.concat([rows.drop(even.index), halves, halves], ignore_index=True)
    whole, parts = (coefficients(each, alpha=alpha)["coefficient"] for each in (rows, split))
    np.testing.assert_allclose(parts, whole, atol=1e-9)


def test_the_base_level_is_the_most_exposed_and_the_table_multiplies_out(rows):
    table = coefficients(rows)
    assert table.loc[("frequency", "region", "north"), "coefficient"] == 0
    member = {"band": "c", "region": "east", "sex": "F"}
    keys = [("intercept", ""), ("balance", ""), *member.items()]
    product = np.prod(
        [table.loc[(p, *key), "relativity"] for p in ("frequency", "severity") for key in keys]
    )
    price = fit(rows, list(member))[0].predict(pd.DataFrame([member]))
    assert price["pure_premium"].item() == pytest.approx(product)


def test_a_collinear_factor_is_named_and_changes_no_price(rows):
    rows = rows.assign(zone=rows["region"].str.upper())
    with pytest.warns(mlpricing.PricingWarning, match="determine some levels of zone"):
        table = coefficients(rows, ["region", "zone"], alpha=0)
    assert (table.xs("zone", level="factor")["coefficient"] == 0).all()
    one, both = (
        fit(rows, names, alpha=0)[0].predict(rows) for names in (["region"], ["region", "zone"])
    )
    np.testing.assert_allclose(both, one, rtol=1e-7)


@pytest.mark.parametrize("factors", [["sex"], ["plan"]])
def test_one_column_or_none_gives_the_observed_means(rows, factors):
    rows = rows.assign(plan="basic")
    prices = fit(rows, factors, alpha=0)[0].predict(rows)
    sums = rows.groupby(factors)[["paid", "years"]].transform("sum")
    np.testing.assert_allclose(prices["pure_premium"], sums["paid"] / sums["years"], rtol=1e-7)


def test_a_spline_recovers_a_known_curve():
    chance = np.random.default_rng(2)
    rows = pd.DataFrame({"age": chance.uniform(0, 90, 60_000), "years": 1.0})
    truth = 2 * np.exp(np.sin(rows["age"] / 15))
    rows["visits"] = chance.poisson(truth)
    rows["paid"] = 10.0 * rows["visits"]
    found = fit(rows, ["age"], knots=8)[0].predict(rows)["frequency"]
    assert np.abs(found / truth - 1).mean() < 0.015


def test_the_binned_matrix_and_its_newton_steps_agree_with_the_full_ones(rows):
    glm, sample = fit(rows, ["age", "region", "sex"], alpha=3)
    design, weight = learn_design(sample, glm.knots), sample["exposure"]
    matrix, dense = BinnedMatrix.of(design, sample, weight > 0), design.dense(sample.codes)
    np.testing.assert_allclose(matrix.gram(weight), dense.T * weight @ dense, atol=1e-9)
    found = glm.coefficients_["frequency"]
    residual = sample["claims"] - weight * np.exp(dense @ found)
    np.testing.assert_allclose(dense.T @ residual, 3 * penalty(design) @ found, atol=1e-2)


# The reference model's few terms miss the children, and the run says so.
@pytest.mark.filterwarnings("ignore:.*That is beyond chance")
def test_r_gives_the_same_coefficients_on_the_health_fund(shared, tmp_path):
    models = [
        {"estimator": "glm", "label": count, "params": {"alpha": 0, "count": count}, "tune": False}
        for count in ("poisson", "negative_binomial")
    ]
    experiment = shared / "experiments/euhealth_glm_reference.yaml"
    folder = mlpricing.run(
        experiment, tmp_path / "out", {"models": models, "cv.folds": 2}, workers=1
    ).folder
    reference = pd.read_csv(shared / "reference/glm_euhealth_visits.csv").fillna("")
    for model, label, part, tolerance in (
        ("poisson", "poisson", "frequency", 1e-5),
        ("gamma", "poisson", "severity", 1e-5),
        ("negative_binomial", "negative_binomial", "frequency", 1e-3),
    ):
        ours = pd.read_csv(folder / "models" / label / "coefficients.csv").fillna({"level": ""})
        both = reference[reference["model"] == model].merge(
            ours[ours["part"] == part], on=["factor", "level"]
        )
        assert len(both) == 9
        for column in ("coefficient", "std_error"):
            np.testing.assert_allclose(
                both[f"{column}_y"], both[f"{column}_x"], rtol=0, atol=tolerance
            )
    found = json.loads((folder / "models/negative_binomial/fit.json").read_text())
    assert found == pytest.approx({"gamma_dispersion": 0.46508, "size": 0.22910}, abs=1e-5)

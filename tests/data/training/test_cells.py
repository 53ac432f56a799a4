import numpy as np
import pandas as pd
import pytest

from mlpricing import limits
from mlpricing.config.loading import load_experiment
from mlpricing.data.database import connect
from mlpricing.data.training.binning import blurred, learn_bands, learn_levels, learn_numeric
from mlpricing.data.training.cells import collapse
from mlpricing.data.training.folds import member_folds
from mlpricing.data.training.loading import read_portfolio
from mlpricing.data.training.prepare import learn_factors, prepare
from mlpricing.errors import InputError


def prepared(experiment, rows):
    connection, settings = connect(), load_experiment(experiment, data=rows)
    portfolio = read_portfolio(connection, settings.data, settings.split.column)
    return prepare(connection, settings, portfolio), settings


def cells_of(experiment, rows):
    ready, settings = prepared(experiment, rows)
    factors, _ = learn_factors(ready.training, settings, None)
    return collapse(ready.training, factors, member_folds(ready.training, 5, 0))


def test_a_member_is_on_one_side_of_the_split_and_of_every_fold(
    simulated_members, small_experiment
):
    rows = prepared(small_experiment(split={}), simulated_members(years=4))[0].rows
    tuning, scoring = member_folds(rows, 5, 0).sql
    query = f"SELECT member, is_test, {tuning} AS tuning, {scoring} AS scoring FROM {rows.source}"
    sides = rows.connection.execute(query).df()
    assert (sides.groupby("member").nunique() == 1).all(axis=None)
    assert sides["is_test"].mean() == pytest.approx(0.2, abs=0.03)
    assert sides["tuning"].value_counts().tolist() == [1200] * 5
    assert (sides["tuning"] == sides["scoring"]).mean() == pytest.approx(0.2, abs=0.04)


@pytest.mark.parametrize("member", ["id", None])
def test_the_order_of_rows_changes_no_bit(simulated_members, small_experiment, member):
    rows = simulated_members()
    experiment = small_experiment(split={}, data={"member": member})
    one, other = (
        cells_of(experiment, each) for each in (rows, rows.sample(frac=1, random_state=0))
    )
    assert one.factors == other.factors
    np.testing.assert_array_equal(one.fold_of_part, other.fold_of_part)
    np.testing.assert_equal(one.actual, other.actual)


def test_identical_rows_without_an_id_scatter_over_the_folds(simulated_members, small_experiment):
    rows = pd.concat([simulated_members()[2:3].assign(visits=1, paid=5.0)] * 500)
    cells = cells_of(small_experiment(split={"fraction": 0}, data={"member": None}), rows)
    assert np.bincount(cells.fold_of_part[:, 0], cells.actual["rows"]).tolist() == [100] * 5


def test_sql_and_numpy_put_every_value_in_the_same_bin(simulated_members, small_experiment):
    rows = simulated_members()
    cells, train = cells_of(small_experiment(), rows), rows[rows["set"] == "train"]
    expected = train.groupby(cells.factors[0].encode(train["age"])[0])["paid"].sum()
    found = pd.Series(cells.actual["cost"]).groupby(cells.codes[cells.cell_of_part, 0]).sum()
    assert 200 < len(found) <= 255
    pd.testing.assert_series_equal(found, expected, check_names=False)


@pytest.mark.parametrize("seed", range(6))
def test_bins_are_few_ordered_and_inside_the_bands(seed):
    chance = np.random.default_rng(seed)
    values = np.unique(chance.standard_cauchy(3000) * 10.0 ** chance.integers(-6, 7))
    factor = learn_numeric("x", values, chance.pareto(1, len(values)) + 0.01, False)
    codes = factor.encode(values)[0]
    assert set(codes) <= set(factor.centres) == set(factor.encode(np.array(factor.centres))[0])
    assert len(set(factor.centres)) == len(factor.centres) <= 255
    assert (np.diff(codes) >= 0).all()
    assert len(factor.bands) <= 10
    np.testing.assert_array_equal(factor.positions(codes), factor.positions(values))


def test_bands_are_left_closed_and_the_last_is_open():
    factor = learn_bands("income", [0, 10000, 30000], np.array([5.0]), np.ones(1), False)
    assert factor.labels == ("[0, 10000)", "[10000, 30000)", "[30000, inf)")
    codes, marks = factor.encode([-1, 0, 9999.9, 10000, 1e9])
    assert (codes.tolist(), marks["outside"].sum()) == ([0, 0, 0, 1, 2], 1)
    with pytest.raises(InputError, match="-5 lies below the first band"):
        learn_bands("income", [0, 10], np.array([-5.0]), np.ones(1), False)


def test_levels_match_as_text_whatever_their_type():
    factor = learn_levels("plan", {"1": 5.0, "01": 3.0, "NA": 3.0, "true": 3.0, "x": 1e-6}, 0.001)
    given = np.array([1, 1.0, "1.0", "01", " NA ", True, "x", "new", None], dtype=object)
    labels = [factor.labels[int(factor.encode(given[at : at + 1])[0][0])] for at in range(9)]
    assert labels == ["1", "1", "1", "01", "NA", "true", "(other)", "(other)", "(other)"]
    assert factor.encode(given)[1]["unseen"].tolist() == [False] * 7 + [True, False]


def test_too_many_levels_are_refused():
    with pytest.raises(InputError, match=r"limit is 2,000\. Raise data\.rare_level"):
        learn_levels("id", dict.fromkeys(map(str, range(limits.LEVELS + 1)), 1.0))


def test_several_fingerprints_in_one_scan_are_those_taken_apart(
    simulated_members, small_experiment
):
    ready, _ = prepared(small_experiment(), simulated_members(200))
    together = ready.rows.fingerprints((["member"], "true"), (["member", "cost_0"], "is_test"))
    assert together == [
        ready.rows.fingerprint(["member"]),
        ready.test.fingerprint(["member", "cost_0"]),
    ]


@pytest.mark.parametrize(("years", "period"), [(1, "year"), (2, "year"), (2, None)])
def test_sums_by_member_have_one_row_for_each(simulated_members, small_experiment, years, period):
    members = simulated_members(200, years)
    rows = prepared(small_experiment(data={"period": period}), members)[0].rows
    found = rows.connection.execute(f"FROM {rows.by_member({'cost': 'cost_0'})}").df()["cost"]
    np.testing.assert_allclose(np.sort(found), np.sort(members.groupby("id")["paid"].sum()))


def test_each_costly_row_is_in_the_part_that_sums_it(simulated_members, small_experiment):
    rows = simulated_members()
    rows.loc[::7, ["age", "region"]] = None
    ready, settings = prepared(small_experiment(data={"cap": 150}), rows)
    factors, _ = learn_factors(ready.training, settings, None)
    cells = collapse(
        ready.training, factors, member_folds(ready.training, 5, 0), benefit_costs=True
    )
    costly, parts = cells.costly, len(cells.cell_of_part)
    assert len(costly.part) == len(rows.query("set == 'train' and paid > 0"))
    for name, sums in ((None, cells.actual), ("total", cells.benefits["total"])):
        np.testing.assert_allclose(np.bincount(costly.part, costly.cost[name], parts), sums["cost"])


@pytest.mark.parametrize("size", [1, 40, 3000])
def test_blurred_bins_are_the_same_and_hold_no_members_amount(size):
    values = np.unique([*np.random.default_rng(0).lognormal(6, 2, size - 1), 98765.43])
    exact = learn_numeric("prior_cost", values, np.ones(size), False)
    factor = blurred(exact, values)
    saved = [factor.low, factor.high, factor.median, *factor.bands, *factor.cuts, *factor.centres]
    assert not set(saved) & set(values)
    ranks = (np.unique(f.encode(values)[0], return_inverse=True)[1] for f in (exact, factor))
    np.testing.assert_array_equal(*ranks)
    assert not factor.encode(values)[1]["outside"].any()
    np.testing.assert_array_equal(
        factor.positions(factor.encode(values)[0]), exact.positions(values)
    )


def test_band_edges_are_round_and_move_no_value():
    values = np.array([0.123456, 3.4, 9.967326, 9.97, 13.73189, 2021, 10543.21])
    factor = learn_numeric("x", values, np.ones(7), False)
    assert factor.bands == (0.12, 3.4, 9.9, 9.97, 13, 2021, 10000)
    assert factor.positions(values).tolist() == list(range(7))

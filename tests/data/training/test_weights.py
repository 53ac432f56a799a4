import numpy as np
import pytest

from mlpricing.config.loading import load_experiment
from mlpricing.data.database import connect
from mlpricing.data.training.cells import collapse
from mlpricing.data.training.loading import read_portfolio
from mlpricing.data.training.prepare import learn_factors, prepare


@pytest.fixture
def cells_of(small_experiment):
    def of(members, **data):
        keys = {"cap": {"quantile": 0.9}} | data
        settings = load_experiment(small_experiment(data=keys), data=members)
        connection = connect(threads=1)
        ready = prepare(connection, settings, read_portfolio(connection, settings.data, "set"))
        factors, _ = learn_factors(ready.training, settings, None)
        return collapse(ready.training, factors), ready.adjustments

    return of


@pytest.fixture
def members(simulated_members):
    return simulated_members(400).assign(w=lambda rows: 1 + rows["id"] % 3)


def test_whole_weights_give_the_bins_cap_and_sums_of_repeated_rows(cells_of, members):
    repeated = members.loc[members.index.repeat(members["w"])]
    (one, changes), (other, _) = cells_of(members, weight="w"), cells_of(repeated)
    np.testing.assert_allclose(one.codes, other.codes)
    for name in set(one.actual) - {"records"}:
        np.testing.assert_allclose(one.actual[name], other.actual[name], atol=1e-9)
        fitted = one.benefits["total"][name] * one.unit_weight
        np.testing.assert_allclose(fitted, other.benefits["total"][name], atol=1e-9)
    assert one.actual["records"].sum() == (members["set"] == "train").sum()
    assert changes["weight"]["cost"] == pytest.approx(repeated["paid"].sum())
    assert changes["weight"]["effective_members"] == pytest.approx(400 * 4 / (14 / 3), rel=0.01)


def test_a_weight_adds_no_information(cells_of, members):
    plain = cells_of(members, cap=None)[0]
    heavy = cells_of(members.assign(w=5000.0), cap=None, weight="w")[0]
    for name, sums in plain.benefits["total"].items():
        np.testing.assert_allclose(heavy.benefits["total"][name], sums, atol=1e-9)
    np.testing.assert_allclose(heavy.actual["cost"], 5000 * plain.actual["cost"])

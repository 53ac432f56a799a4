import numpy as np
import pandas as pd
import pytest

from mlpricing.config.loading import load_experiment
from mlpricing.data.database import connect
from mlpricing.data.training.folds import member_folds
from mlpricing.data.training.loading import read_portfolio
from mlpricing.data.training.prepare import prepare


@pytest.fixture
def sides(small_experiment):
    def of(members, by_factors=False, **data):
        experiment = small_experiment(split={}, data={"member": None, "path": members} | data)
        settings, connection = load_experiment(experiment), connect(threads=1)
        portfolio = read_portfolio(connection, settings.data)
        if by_factors:
            settings = settings.keying_by_factors()
        rows = prepare(connection, settings, portfolio).rows
        folds = ", ".join(member_folds(rows, 5, 0).sql)
        query = f"SELECT is_test, {folds} FROM {rows.source} ORDER BY row_id"
        return np.array(connection.execute(query).fetchall())

    return of


@pytest.fixture
def members(simulated_members):
    return (
        simulated_members(300)
        .drop(columns=["id", "truth", "set"])
        .assign(age=lambda x: x.age // 20)
    )


def test_without_ids_the_folds_do_not_depend_on_the_factors(sides, members):
    expected = sides(members)
    assert 0.15 < expected[:, 0].mean() < 0.25
    for factors in ({"sex": "categorical"}, {"age": "categorical"}, {"age": {"bands": [0, 2]}}):
        np.testing.assert_array_equal(sides(members, factors=factors), expected)


def test_where_all_columns_are_factors_they_are_those_of_the_first_release(sides, members):
    np.testing.assert_array_equal(sides(members), sides(members, by_factors=True))


def test_rows_whose_id_is_empty_keep_their_folds_too(sides, members):
    members = members.assign(id=members.index.where(members.index % 4 > 0))
    fewer = sides(members, member="id", factors={"sex": "categorical"})
    np.testing.assert_array_equal(fewer, sides(members, member="id"))


def test_the_folds_survive_another_format_other_units_and_a_constant_column(
    sides, members, tmp_path
):
    expected = sides(members)
    other = members.assign(paid=100 * members["paid"], source="extract")
    other.to_csv(tmp_path / "members.csv", sep=";", decimal=",", index=False)
    np.testing.assert_array_equal(sides(str(tmp_path / "members.csv")), expected)


def test_a_column_of_lists_does_not_stop_the_split(sides, members):
    assert len(sides(members.assign(tags=pd.Series([["a"]] * len(members))))) == len(members)

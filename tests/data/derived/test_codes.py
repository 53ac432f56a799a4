"""Diagnoses: how they are spelt, where they come from, and which are chosen. All is simulated."""

import numpy as np
import pandas as pd
import pytest

from mlpricing.errors import InputError, PricingWarning

FEW = {"min_members": 1}
MEMBERS = pd.DataFrame({"member": [1, 1, 2, 2], "year": [2020, 2021] * 2, "sex": "F", "cost": 9.0})


def codes_of(ready):
    return [name.removeprefix("prior_code_") for name in ready.applied.history if "code" in name]


@pytest.fixture
def table(tmp_path):
    def write(name, **columns):
        pd.DataFrame(columns).to_csv(tmp_path / name, index=False)
        return str(tmp_path / name)

    return write


def test_codes_are_split_and_spelt_alike(prepared, table, factors_of):
    cells = {
        "401.0": ["4010"],
        "4010.0": ["4010"],
        "401": ["401"],
        "003.0": ["0030"],
        "250,00": ["25000"],
        "e11.9": ["E119"],
        "E11 9": ["E119"],
        "I10, E11.9": ["E119", "I10"],
        "I10;NULL|J45": ["I10", "J45"],
        "401.0 401 003.0 250.00": ["0030", "25000", "401", "4010"],
        "I10/J45": ["I10", "J45"],
        "['I10', 'J45']": ["I10", "J45"],
        "NULL": [],
        "n/a": [],
        " ": [],
    }
    ids = range(len(cells))
    members = pd.DataFrame({"member": np.repeat(ids, 2), "year": [2020, 2021] * len(cells)})
    file = {"path": table("c.csv", member=ids, year=2020, cost=1, dx=list(cells)), "cost": "cost"}
    ready = prepared(members.assign(sex="F"), FEW, claims_file=file, history={"codes": "dx"})
    found = factors_of(ready.rows).xs("2021", level="period").filter(like="code")
    found.columns = codes_of(ready)
    assert [list(found.columns[found.loc[str(i)] == 1]) for i in ids] == list(cells.values())


@pytest.mark.parametrize("totals", [False, True])
def test_a_line_that_repeats_an_amount_keeps_its_code(prepared, table, totals):
    path = table("c.csv", member=1, year=2020, id=7, cost=50, dx=["A1", "B2"])
    file = {"path": path, "cost": "cost", "id": "id", "totals": totals}
    assert codes_of(prepared(MEMBERS, FEW, claims_file=file, history={"codes": "dx"})) == [
        "A1",
        "B2",
    ]


def test_a_table_of_codes_counts_from_its_days_and_is_grouped_by_longest_prefix(
    prepared, settings, table, factors_of, quoted, tmp_path
):
    stays = {
        "who": [1, 1, 2, 2],
        "day": ["2019-03-01", "2021-01-01", "2020-12-31", "2021-06-01"],
        "dx1": ["E11.9", "I50.1", "E11.22", "Z99"],
        "dx2": [None, None, "I50.9", "E11.65"],
    }
    groups = table(
        "groups.csv",
        icd=["E11", "E11.2", "E11.2", "I50*", "C"],
        condition=["diabetes", "complex", "kidney", "heart", "cancer"],
    )
    codes = {"path": table("stays.csv", **stays), "member": "who", "date": "day"}
    codes |= {
        "column": ["dx1", "dx2"],
        "groups": {"path": groups, "code": "icd", "group": "condition"},
    }
    keys = {"cost": "cost", "history": {"codes": codes}}
    ready = prepared(MEMBERS, FEW, **keys)
    assert codes_of(ready) == ["complex", "diabetes", "heart", "kidney"]
    assert ready.adjustments["history"]["rare_groups"] == ["cancer"]
    found = factors_of(ready.rows).xs("2021", level="period").filter(like="code")
    assert found.to_numpy().tolist() == [[0, 1, 0, 0], [1, 0, 1, 1]]

    (tmp_path / "groups.csv").unlink()
    later = quoted(ready, settings(MEMBERS, **keys), [1, 2]).filter(like="code")
    assert later.to_numpy().tolist() == [[0, 1, 1, 0], [1, 1, 1, 1]]


def test_a_table_of_codes_that_cannot_be_placed_is_refused_or_doubted(prepared, table):
    def ready(path, **keys):
        return prepared(
            MEMBERS, FEW, cost="cost", history={"codes": {"path": path, "column": "dx", **keys}}
        )

    by_period = table("a.csv", member=[1, 2], year=[2020, 2021], dx=["A1", "B2"])
    assert codes_of(ready(by_period)) == ["A1"]
    with pytest.raises(InputError, match="when each code became known"):
        ready(table("b.csv", member=[1], dx="A1"))
    with pytest.raises(InputError, match="row 3 needs a group and one code"):
        ready(by_period, groups=table("g.csv", code=["A1", "B1-B9"], group="x"))
    with pytest.warns(PricingWarning) as said:
        ready(table("c.csv", member=["01"], year=2020, dx="A1"))
    assert "spell ids alike" in str(said[0].message)


def test_codes_are_chosen_by_what_they_add_on_training_rows(prepared, table):
    chance, size = np.random.default_rng(1), 6000
    has = {f"C{i:02}": chance.random(size) < 0.3 - 0.005 * i for i in range(30)}
    has |= {name: chance.random(size) < 0.03 for name in ("RARE", "TEST")}
    is_old, is_test = chance.random(size) < 0.2, np.arange(size) % 4 == 0
    # AGED only marks what a factor says already, and TWIN repeats RARE.
    has |= {"AGED": is_old & (chance.random(size) < 0.3), "TWIN": has["RARE"]}
    mean = 100 * (1 + 3 * is_old + 4 * has["RARE"] + 40 * (has["TEST"] & is_test))
    people = pd.DataFrame(
        {"member": range(size), "sex": is_old, "set": np.where(is_test, "test", "")}
    )
    years = [
        people.assign(year=2020, cost=50.0),
        people.assign(year=2021, cost=chance.gamma(1, mean)),
    ]
    who, code = np.nonzero(pd.DataFrame(has).to_numpy())
    path = table("dx.csv", member=who, year=2020, dx=np.array(list(has))[code])
    history = {"codes": {"path": path, "column": "dx", "top": 3}}
    ready = prepared(pd.concat(years), {"split": {"column": "set"}}, cost="cost", history=history)
    commonest = pd.DataFrame(has)[~is_test].sum().nlargest(2).index
    assert codes_of(ready) == sorted([*commonest, "RARE"])

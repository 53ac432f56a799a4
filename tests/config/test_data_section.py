import pytest

from mlpricing.config.loading import load_experiment, resolved
from mlpricing.errors import InputError

BASE = {"path": "m.csv", "exposure": "e", "claims": "n", "cost": "c", "factors": {"x": "numeric"}}
LINES = {"claims": None, "cost": None, "member": "id"}
FILE = {"path": "c.csv", "cost": "paid"}


def load(**changes):
    data = {key: value for key, value in (BASE | changes).items() if value is not None}
    return load_experiment({"name": "test", "data": data})


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"exposure": None, "claims": None, "cost": ["a", "b"], "weight": "w"},
        {"path": {2020: "a.csv", 2021: ["b.csv"]}, "period": "y", "exposure": {"months": "m"}},
        {"where": {"s": [1, None], "t": "x", "u": {"from": 1, "below": 2.5}}},
        {"member": "id", "period": "y", "history": True, "merge_overlaps": True, "year_starts": 4},
        {"exposure": 1, "member": ["a", "b"], "cap": 5000, "controls": "year"},
        {"exposure": "1", "cap": {"quantile": 0.99}, "period": "y", "index": {2020: 1, 2021: 1.1}},
        {"period": "y", "index": "index.csv", "count": "users", "claims": None},
        {"claims": None, "cost": None, "benefits": {"a": {"claims": "n", "cost": "c"}}},
        {**LINES, "claims_file": FILE, "exposure": {"month": "m", "cut": "year"}, "period": "y"},
        {
            **LINES,
            "claims_file": [
                FILE,
                {"path": "d.csv", "cost": "due", "member": "card", "date": "day"},
            ],
            "exposure": {"start": "a", "end": "b", "until": "2021-12-31"},
            "factors": {"age": {"born": "dob", "bands": [0, 18]}, 2020: "categorical"},
        },
    ],
)
def test_the_resolved_section_loads_as_itself(changes):
    experiment = load(**changes)
    assert load_experiment(resolved(experiment)).data == experiment.data
    assert type(experiment.data)(**experiment.data.model_dump(mode="json")) == experiment.data


def test_exposure_is_a_number_only_when_written_as_one():
    assert load(exposure=1).data.exposure == 1.0
    assert load(exposure="1").data.exposure == "1"


def test_paths_are_relative_to_the_experiment_file(tmp_path):
    (tmp_path / "plan.yaml").write_text(
        "name: plan\ndata: {path: m.csv, member: id, period: y, exposure: 1, index: i.csv,\n"
        "  claims_file: [{path: c.csv, cost: c}], factors: {x: numeric}}"
    )
    data = load_experiment(tmp_path / "plan.yaml").data
    assert data.claims_files[0].path == str(tmp_path / "c.csv")
    assert data.index == str(tmp_path / "i.csv")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"exposure": 0}, "data.exposure: give a column, a number above 0"),
        ({"exposure": True}, "data.exposure: give a column"),
        ({"exposure": {"start": "a"}}, "data.exposure.end: this key is required"),
        ({"exposure": {"start": "a", "ends": "b"}}, "Did you mean 'end'"),
        ({"exposure": {"start": "a", "end": "b", "cut": "year"}}, "name them"),
        ({"exposure": {"month": "m"}}, "snapshots need `member`"),
        ({"where": "age > 18"}, "data.where: give columns with values or a range"),
        ({"where": {"x": {"form": 1}}}, "data.where.x: unknown key 'form'. Did you mean 'from'"),
        ({"where": {"x": {"from": 2, "below": 2}}}, "no value lies from 2 to 2"),
        ({"where": {"x": []}}, "no row would be kept"),
        ({"cost": ["c", "C"]}, "would count twice"),
        ({"cost": ["c", "x"]}, "'x' is an outcome"),
        ({"weight": "x"}, "is the `weight`"),
        ({"path": {2020: "a.csv"}}, "needs `period`"),
        ({"history": True}, "needs `member` and `period`"),
        ({"merge_overlaps": True}, "needs `member`"),
        ({**LINES, "claims_file": {**FILE, "paid": "on"}}, "`paid` needs `date`"),
        ({**LINES, "claims_file": {**FILE, "totals": True}}, "`totals` needs `id`"),
        ({"cost": None}, "`claims` needs `cost`"),
        ({"claims": None, "count": "claims"}, "set `count: users`"),
        ({"claims": None, "cost": None}, "give one of"),
        ({"claims_file": FILE, "member": "id"}, "not both"),
        ({**LINES, "claims_file": FILE, "member": None}, "needs `member`"),
        ({**LINES, "claims_file": "c.csv"}, "name the file and its amounts"),
        ({**LINES, "claims_file": [FILE, {"path": "d.csv"}]}, "data.claims_file.1.cost"),
        ({**LINES, "claims_file": {**FILE, "member": ["a", "b"]}}, "as many columns"),
        ({**LINES, "claims_file": [FILE, FILE]}, "same amounts twice"),
        ({"factors": {"x": "categorial"}}, "data.factors.x.*Did you mean 'categorical'"),
        ({"factors": {"x": {"bands": [0, 5, 5]}}}, "must rise"),
        ({"factors": {"C": "numeric"}}, "'C' is an outcome"),
        ({"factors": {"age": {"born": "dob"}}}, "needs a day"),
        ({"index": {2020: 100}}, "`index` needs `period`"),
        ({"index": {2020: 0}, "period": "y"}, "data.index.2020"),
        ({"cap": -1}, "data.cap: give an amount above 0"),
        ({"cap": {"quantile": 99}}, "data.cap.quantile"),
        ({"cap": 10, "cells": True}, "cannot apply with `cells: true`"),
        ({"cells": True, "count": "users", "claims": None}, "counts each cell's users"),
    ],
)
def test_a_mistake_is_named(changes, message):
    with pytest.raises(InputError, match=message):
        load(**changes)

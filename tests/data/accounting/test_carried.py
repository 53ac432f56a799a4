import numpy as np
import pandas as pd
import pytest

from mlpricing.config.data import DataSection
from mlpricing.data.accounting.carried import carried, segment_values
from mlpricing.errors import InputError
from mlpricing.scoring.values.headers import Column

SCORE, FIRM = Column("score", "number"), Column("Firm", "text")


def test_carried_columns_follow_their_rows_through_cuts_and_claims(load):
    year, age = Column("year", "text"), Column("age", "number")
    absent = Column("absent", "text", required=False)
    loaded = load(
        "id,x,from,to,born,score,firm 1,a,2022-07-01,2023-07-01,2000-10-01,0.5,007 "
        "2,b,2023-01-01,2024-01-01,1990-01-01,,1.0",
        "id,day,paid 1,2023-02-01,10",
        lines={"date": "day"},
        exposure={"start": "from", "end": "to", "cut": "year"},
        period="year",
        factors={"age": {"born": "born"}},
        further={"carried": [SCORE, FIRM, year, age, absent]},
    )
    assert loaded.rows[carried(SCORE)].fillna(-1).tolist() == [0.5, 0.5, -1]
    assert loaded.rows[carried(FIRM)].tolist() == ["007", "007", "1"]
    assert loaded.rows[carried(year)].tolist() == ["2022", "2023", "2023"]
    assert loaded.rows[carried(age)].tolist() == [21, 22, 33]
    assert loaded.portfolio.carried == set(map(carried, [SCORE, FIRM, year, age]))


def test_a_carried_column_does_not_tell_a_row_from_its_copy(load):
    table = "id,x,year,paid,firm 1,a,2020,5,p 1,a,2020,5,q"
    keys = {"member": "id", "period": "year", "cost": "paid", "merge_overlaps": True}
    assert load(table, further={"carried": [FIRM]}, **keys).summary == load(table, **keys).summary


@pytest.mark.parametrize(("role", "firms"), [("carried", ["q"]), ("parting", ["p", "q"])])
def test_months_stay_apart_only_for_a_parting_column(load, role, firms):
    table = "id,x,month,paid,firm 1,a,2020-01,5,p 1,a,2020-02,5,q"
    keys = {"member": "id", "exposure": {"month": "month"}, "cost": "paid"}
    assert load(table, further={role: [FIRM]}, **keys).rows[carried(FIRM)].tolist() == firms


def test_a_segment_is_of_numbers_only_if_it_has_many_and_none_is_a_code(load_data):
    count = np.arange(30)
    table = pd.DataFrame(
        {
            "paid": 1.0,
            "age": count,
            "income": [f"{n},5" for n in count],
            "zip": [f"{n:03}" for n in count],
            "grade": count % 3,
            "firm": count,
        }
    )

    def values(segments):
        factors = {"age": {"bands": [0, 18]}}
        data = DataSection(path=table, cost="paid", factors=factors, segments=segments)
        loaded = load_data(data, carried=data.segment_columns)
        rows = loaded.portfolio.rows
        found = segment_values(loaded.connection, rows, data, loaded.portfolio.columns)
        return {
            name: (
                loaded.connection.sql(f"SELECT max({each.sql}) FROM {rows}").fetchall()[0][0],
                each.is_number,
                each.bands,
            )
            for name, each in found.items()
        }

    assert values(["income", "zip", "grade", "age"]) == {
        "income": (29.5, True, None),
        "zip": ("029", False, None),
        "grade": ("2", False, None),
        "age": (29, True, (0, 18)),
    }
    assert values({"firm": "categorical", "grade": {"bands": [0, 2]}}) == {
        "firm": ("9", False, None),
        "grade": (2, True, (0, 2)),
    }
    with pytest.raises(InputError, match="no column 'frim'"):
        values(["frim"])
    with pytest.raises(ValueError, match="is an outcome"):
        values(["paid"])

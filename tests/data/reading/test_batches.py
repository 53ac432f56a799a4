import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from mlpricing.data.reading.batches import read_batches
from mlpricing.errors import InputError
from mlpricing.scoring.values.headers import Column

COLUMNS = {"age": Column("age", "number"), "plan": Column("plan", "text")}


def collect(source, batch_rows=2):
    batches = list(read_batches(source, COLUMNS, batch_rows=batch_rows))
    assert all(0 < len(batch.original) == len(batch.values) <= batch_rows for batch in batches)
    values = pd.concat([batch.values for batch in batches], ignore_index=True)
    return pa.concat_tables(batch.original for batch in batches), values


@pytest.mark.parametrize("gap", ["", "\n"])
def test_text_comes_back_as_written(write, gap):
    path = write(f"ID;Age ;plan;\n007;1.000;NA;\n{gap}008;;01;\n009;2,50;a ;\n")
    original, values = collect(path, batch_rows=1)
    assert original.to_pydict() == {
        "ID": ["007", "008", "009"],
        "Age ": ["1.000", None, "2,50"],
        "plan": ["NA", "01", "a "],
    }
    # The first value is settled by the last, in another batch.
    assert values["age"].fillna(-1).tolist() == [1000, -1, 2.5]
    assert values["plan"].tolist() == ["NA", "01", "a"]


def test_parquet_keeps_its_types_and_order(tmp_path):
    table = pa.table(
        {
            "tags": [[n] for n in range(5000)],
            "age": pa.array(range(5000), pa.int16()),
            "plan": pa.array(["a", "b"] * 2500).dictionary_encode(),
        }
    )
    pq.write_table(table, tmp_path / "x.parquet", row_group_size=700)
    original, values = collect(tmp_path / "x.parquet", batch_rows=1000)
    assert original.to_pydict() == table.to_pydict()
    assert original.schema == pq.read_schema(tmp_path / "x.parquet")
    assert values["age"].tolist() == list(range(5000))
    assert values["plan"].tolist() == ["a", "b"] * 2500


def test_files_that_differ_share_one_schema(write, tmp_path):
    pq.write_table(pa.table({"age": [1], "plan": ["a"]}), tmp_path / "a.parquet")
    original, values = collect([tmp_path / "a.parquet", write("Plan,note,AGE\nb,x,2\n")])
    assert original.to_pydict() == {"age": ["1", "2"], "plan": ["a", "b"], "note": [None, "x"]}
    assert values["age"].tolist() == [1, 2]


def test_a_frame_is_a_source():
    original, values = collect(pd.DataFrame({"age": [1, "2", 3.5], "plan": [1.0, 2.0, None]}))
    assert original["plan"].to_pylist() == [1, 2, None]
    assert values["age"].tolist() == [1, 2, 3.5]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("age,plan\n1,a\n2,b\n3,c\nold,d\n", "row 5, column 'age': 'old' is not a number"),
        ("age,plan,x,x\n1,a,1,1\n", "2 columns named 'x'"),
    ],
)
def test_a_fault_is_met_before_the_first_batch(write, content, message):
    with pytest.raises(InputError, match=message):
        next(read_batches(write(content), COLUMNS, batch_rows=1))

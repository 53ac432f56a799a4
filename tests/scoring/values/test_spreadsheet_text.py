import csv

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mlpricing
from mlpricing.data.reading.table import read_frame
from mlpricing.report.output import write_csv
from mlpricing.scoring.values.headers import Column
from mlpricing.scoring.values.spreadsheet_text import guarded, unguarded, unguarded_table

RISKY = ["=1+1", "+1+1", "-1+1", "@SUM(A1)", "-", '=HYPERLINK("x","y")']
PLAIN = ["-5", "-1.5e-3", "a=b", "'quoted'", "[-1, 0)", 'a,"b"']


def cells(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.reader(file))


@settings(derandomize=True, database=None, max_examples=300)
@given(st.text("'=+-@ \t\r1.a", max_size=5))
def test_any_text_comes_back_as_it_was(text):
    assert unguarded(guarded(text)) == text
    assert not guarded(text).lstrip().startswith(("=", "+", "@", "-a"))
    assert not guarded(text).startswith(("\t", "\r"))


@pytest.mark.parametrize("dtype", ["str", object, "category"])
def test_a_table_of_ours_starts_no_formula_and_reads_back(tmp_path, dtype):
    table = pd.DataFrame({"=plan": pd.Series([*RISKY, *PLAIN], dtype=dtype), "gap": -0.5})
    write_csv(table, path := tmp_path / "matrix.csv")
    assert [row[0] for row in cells(path)] == [f"'{text}" for text in ["=plan", *RISKY]] + PLAIN
    assert cells(path)[1][1] == "-0.5" and table.iloc[0, 0] == "=1+1"
    assert read_frame(path, {"plan": Column("=plan", "text")})["plan"].tolist() == RISKY + PLAIN
    assert unguarded_table(pd.read_csv(path))["=plan"].tolist() == RISKY + PLAIN


def test_a_carriage_return_cannot_start_a_row(tmp_path):
    write_csv(pd.DataFrame({"plan": ["a\r=1+1"], "n": 1}), tmp_path / "matrix.csv")
    assert cells(tmp_path / "matrix.csv")[1:] == [["a\r=1+1", "1"]]


@pytest.mark.filterwarnings("ignore::mlpricing.errors.PricingWarning")
def test_a_quote_guards_the_text_that_was_in_no_text_file(root, tmp_path):
    fixtures = root / "tests" / "fixtures" / "format_1"
    rows = pd.read_csv(fixtures / "rows.csv").head(3).assign(note=["=1+1", "-5", None])
    rows.to_csv(tmp_path / "in.csv", index=False)
    model, place = mlpricing.load_model(fixtures / "glm"), rows.shape[1] - 1
    for source, first in ((rows, "'=1+1"), (tmp_path / "in.csv", "=1+1")):
        quoted = cells(mlpricing.quote(model, source, tmp_path / "q.csv"))
        assert [row[place] for row in quoted] == ["note", first, "-5", ""]
    assert (
        pd.read_parquet(mlpricing.quote(model, rows, tmp_path / "q.parquet"))["note"][0] == "=1+1"
    )

import zipfile
from datetime import date, datetime

import openpyxl
import pytest

from mlpricing import limits
from mlpricing.data.reading.table import column_names
from mlpricing.errors import InputError, PricingWarning

KINDS = {"plan": "text", "start": "date", "cost": "number"}
TABLE = [
    ["Plan", "Start", "Cost"],
    [1, date(2020, 3, 15), 1.503],
    ["01", datetime(2020, 4, 1, 9, 30), "2,5"],
    [2.5, "15/03/2020", 3],
]
ROWS = [
    ("1", date(2020, 3, 15), 1.503),
    ("01", date(2020, 4, 1), 2.5),
    ("2.5", date(2020, 3, 15), 3),
]


@pytest.fixture
def workbook(tmp_path):
    def workbook(**sheets):
        book = openpyxl.Workbook()
        book.remove(book.active)
        for name, rows in sheets.items():
            sheet = book.create_sheet(name)
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / "members.xlsx")
        return tmp_path / "members.xlsx"

    return workbook


def test_true_numbers_and_dates_stand_beside_written_ones(read, workbook):
    assert read(workbook(data=TABLE), KINDS) == ROWS


def test_the_table_is_found_among_titles_and_notes(read, workbook):
    shifted = [[None, *row] for row in TABLE]
    rows = [["Members"], [], *shifted[:2], [], *shifted[2:], [], [None, "Source: the fund"]]
    path = workbook(notes=[["Read me"]], data=rows)
    with pytest.warns(PricingWarning, match="sheet 'data', row 9 is left out as a note"):
        assert [row[-1] for row in read(path, KINDS, numbered=True)] == [4, 6, 7]
    assert column_names(workbook(notes=[["Read me"]], data=rows[:-2])) == TABLE[0]


def test_totals_are_left_out(read, workbook):
    with pytest.warns(PricingWarning, match="row 5 holds totals"):
        assert read(workbook(data=[*TABLE, ["Total", None, "=SUM(C2:C4)"]]), KINDS) == ROWS


def test_subtotals_are_refused(read, workbook):
    with pytest.raises(InputError, match=r"row 3 \('1 Total'\)"):
        read(workbook(data=[*TABLE[:2], ["1 Total", None, 1.503], *TABLE[2:]]), KINDS)


def test_two_fitting_sheets_need_a_choice(read, workbook):
    path = workbook(**{"2020": TABLE, "2021": TABLE[:2]})
    with pytest.raises(InputError, match=r"2020, 2021.*data\.format\.sheet"):
        read(path, KINDS)
    assert read(path, KINDS, sheet=2021) == ROWS[:1]
    with pytest.raises(InputError, match="no sheet '2022'"):
        read(path, KINDS, sheet=2022)


@pytest.mark.parametrize("cell", ["#DIV/0!", "=1+1"])
def test_an_error_or_an_uncalculated_formula_is_not_taken_for_empty(read, workbook, cell):
    with pytest.raises(InputError, match=r"row 5, column 'Cost': '.*' is not a number"):
        read(workbook(data=[*TABLE, [1, date(2020, 1, 1), cell]]), KINDS)


def test_a_workbook_beyond_the_limit_is_refused(read, workbook, monkeypatch):
    monkeypatch.setattr(limits, "WORKBOOK_BYTES", 1000)
    with pytest.raises(InputError, match="more than the limit of 1,000"):
        read(workbook(data=TABLE), KINDS)


def test_a_stray_cell_in_the_far_corner_does_not_exhaust_memory(read, workbook):
    path = workbook(data=TABLE)
    book = openpyxl.load_workbook(path)
    book.active["XFD1048576"] = 1
    book.save(path)
    with pytest.raises(InputError, match="more than the limit"):
        read(path, KINDS)


def test_a_damaged_workbook_and_a_zip_archive_are_refused(read, workbook):
    path = workbook(data=TABLE)
    path.write_bytes(path.read_bytes()[:-200])
    with pytest.raises(InputError, match=r"members\.xlsx is damaged"):
        read(path, KINDS)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("members.csv", "a\n1\n")
    with pytest.raises(InputError, match="zip archive"):
        read(path, KINDS)

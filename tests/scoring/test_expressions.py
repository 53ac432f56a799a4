import contextlib
import datetime
import math
import random
import sys

import duckdb
import numpy as np
import pandas as pd
import pytest
from dateutil.relativedelta import relativedelta

from mlpricing.errors import InputError
from mlpricing.scoring.derived_columns import Expression, Function, TableLookup, derive
from mlpricing.scoring.expressions.operations import FUNCTIONS

NA = None
ROWS = pd.DataFrame(
    {
        "a": [1.0, 0.0, -2.5, np.nan],
        "b": [2.0, np.nan, 0.0, 0.0],
        "code": ["E11.9", "i10", None, "007"],
        "smoker": ["Yes", "FALSE", "1", "NA"],
        "start": pd.to_datetime(["2020-02-29", "1969-12-31", None, "2024-12-01"]),
        "Home region": ["north", "south", "north", None],
    }
)
KINDS = {"a": "number", "b": "number", "start": "date"}
KINDS |= dict.fromkeys(["code", "smoker", "Home region"], "text")


def value(text, rows=ROWS):
    found = derive([Expression("x", text, KINDS)], lambda column: rows[column.name])["x"]
    return [None if pd.isna(each) else each for each in found]


@pytest.mark.parametrize(
    ("text", "wanted"),
    [
        ("a + b * 2 - 1", [4, NA, -3.5, NA]),
        ("-a ** 2", [-1, 0, -6.25, NA]),
        ("2 ** -a ** 2", [0.5, 1, 2**-6.25, NA]),
        ("a - b - 1", [-2, NA, -3.5, NA]),
        ("a / b", [0.5, NA, NA, NA]),
        ("b ** 0", [1, NA, 1, 1]),
        ("a % 2 + a // 2", [1, 0, -0.5, NA]),
        ("log(a)", [0, NA, NA, NA]),
        ("(a == 1) + (b == 0)", [1, NA, 1, NA]),
        ("-3 <= a < 1", [0, 1, 1, NA]),
        ("a > 0 and b > 0", [1, 0, 0, 0]),
        ("a > 0 | b > 0", [1, NA, 0, NA]),
        ("not a > 0", [0, 1, 1, NA]),
        ("if(a > 0, b, 7)", [2, 7, 7, NA]),
        ("'up' if a > 0 else 'down' if a < 0 else null", ["up", NA, "down", NA]),
        ("coalesce(a, b, 9) + is_missing(b)", [1, 1, -2.5, 0]),
        ("max(a, b, 0.5)", [2, NA, 0.5, NA]),
        ("round(a) + round(1.005 * b / 2, 2)", [2.01, NA, -3, NA]),
        ("clip(a, -1, 0.5)", [0.5, 0, -1, NA]),
        ("upper(left(code, 3))", ["E11", "I10", NA, "007"]),
        (
            "concat(right(code, 2), '/', substr(code, 2, 1), length(code))",
            [".9/15", "10/13", NA, "07/03"],
        ),
        ("starts_with(code, 'E1', '0') + contains(code, '.')", [2, 0, NA, 1]),
        ("code in ('007', 'i10')", [0, 1, NA, 1]),
        ("a not in [0, 1]", [0, 0, 1, NA]),
        ("'E10' <= code < 'E15'", [1, 0, NA, 0]),
        ("number(substr(code, 2))", [11.9, 10, NA, 7]),
        ("concat(a * 1, '')", ["1", "0", "-2.5", NA]),
        ("replace(code, '007', '')", ["E11.9", "i10", NA, NA]),
        ("coalesce(`Home region`, code)", ["north", "south", "north", "007"]),
        ("if(smoker, 1, 2)", [1, 2, 1, NA]),
        ("smoker == true", [1, 0, 1, NA]),
        (
            "year(start) * 100 + month(start) + day(start) / 100",
            [202002.29, 196912.31, NA, 202412.01],
        ),
        ("weekday(start)", [6, 3, NA, 7]),
        ("start >= '2020-03-01'", [0, 0, NA, 1]),
        ("date('2020-03-01') - start", [1, 18323, NA, -1736]),
        ("years_between(start, '2021-02-28')", [0, 51, NA, -3]),
        ("year(coalesce(start, '2000-01-01'))", [2020, 1969, 2000, 2024]),
    ],
)
def test_hand_worked_values_with_missing_ones(text, wanted):
    assert value(text) == pytest.approx(wanted)
    assert [value(text, ROWS[row : row + 1])[0] for row in range(4)] == value(text)
    assert value(text, ROWS[:0]) == []


def test_random_conditions_and_sums_agree_with_a_database():
    chance = random.Random(0)
    draw = np.random.default_rng(0)
    rows = pd.DataFrame({name: draw.choice([-2, 0, 1, 3.5, np.nan], 200) for name in "ab"})

    def number(depth):
        if not depth:
            return chance.choice(["a", "b", "2", "0.5"])
        form = chance.choice(
            ["{} + {}", "{} - {}", "({}) * {}", "abs({} - {})", "coalesce({}, {})"]
        )
        return form.format(number(depth - 1), number(depth - 1))

    def condition(depth):
        if not depth:
            return f"{number(2)} {chance.choice(['<', '>=', '==', '!='])} a"
        form = chance.choice(["{} and {}", "{} or {}", "not {} and {}", "not ({} or {})"])
        return form.format(condition(depth - 1), condition(depth - 1))

    texts = [condition(2) for _ in range(100)]
    wanted = duckdb.from_df(rows).project(", ".join(f"({each})::DOUBLE" for each in texts))
    for text, column in zip(texts, zip(*wanted.fetchall(), strict=True), strict=True):
        assert value(text, rows) == list(column), text


def test_completed_months_agree_with_dateutil():
    # From the 29th on, dateutil counts a short month's last day as that day.
    days = [day for day in pd.date_range("2019-01-01", "2022-01-01", freq="7D") if day.day < 29]
    gaps = [relativedelta(datetime.datetime(2020, 6, 15), day) for day in days]
    found = value("months_between(start, '2020-06-15')", pd.DataFrame({"start": days}))
    assert found == [12 * gap.years + gap.months for gap in gaps]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("a +", "ends where a value"),
        ("a = 1", "Compare with =="),
        ("Home region", "backticks"),
        ("lgo(a)", "Did you mean 'log'"),
        ("log(a, 2)", "takes 1 values, and has 2"),
        ("a + 'x'", "needs a number, not 'x'"),
        ("lower(code) * 2", "needs a number, and 'lower' gives text"),
        ("if(a, 'x', 1)", "needs text, not 1"),
        ("start > '2021-02-30'", "is no day"),
        ("1 + 1", "reads no column"),
        ("if(code, 1, 0)", "neither true nor false"),
        ("a.real", "no meaning"),
        ("__import__('os')", "no function '__import__'"),
        ("eval(code)", "no function 'eval'"),
        ("a + " * 2000 + "a", "5,000 characters"),
        ("(" * 101 + "a" + ")" * 101, "100 operations deep"),
        ("a + " * 101 + "a", "100 operations deep"),
        ("0 < (" * 20 + "a" + ") < 1" * 20, "2,000 parts"),
        ("replace(" * 9 + "code" + ", '0', '00000')" * 9, "1,000 characters"),
    ],
    ids=lambda text: text[:20],
)
def test_a_fault_is_named(text, cause):
    with pytest.raises(InputError, match=f"data.derive.x: .*{cause}"):
        value(text)


def test_no_text_crashes_the_parser_or_runs_anything():
    chance = random.Random(1)
    leaves = [*map("`{}`".format, KINDS), "0", "1", "-3", "1e308", "''", "'x'", "'2020-01-01'"]
    leaves += ["null", "true"]
    signs = ["+", "-", "*", "/", "//", "%", "**", "==", "<", "and", "or"]
    noise = [*"()[],'\"`.:;\\{}\0\né²", "if", "else", "not", "in", "lambda", "open(", "__class__"]

    def sound(depth):
        if not depth or chance.random() < 0.2:
            return chance.choice(leaves)
        if chance.random() < 0.3:
            return f"({sound(depth - 1)} {chance.choice(signs)} {sound(depth - 1)})"
        name = chance.choice(list(FUNCTIONS))
        return f"{name}({', '.join(sound(depth - 1) for _ in FUNCTIONS[name].takes)})"

    texts = [sound(chance.randint(1, 3)) for _ in range(3000)]
    for text in texts[:1500]:
        place = chance.randrange(len(text))
        texts.append(
            text[:place] + chance.choice(noise + signs) + text[place + chance.randint(0, 2) :]
        )

    def outcomes():
        for text in texts:
            # A KeyError is a column that these rows lack.
            with contextlib.suppress(InputError, KeyError):
                yield value(text)

    found = list(outcomes())
    assert len(found) > 300
    assert {len(each) for each in found} == {len(ROWS)}
    assert not any(isinstance(own, float) and math.isinf(own) for each in found for own in each)

    # Python reports whatever it compiles, opens or starts. A hook cannot be removed, only emptied.
    watched, events = {"exec", "compile", "open", "import", "os.system", "subprocess.Popen"}, []
    sys.addaudithook(lambda event, _: event in watched and events.append(event))
    try:
        del texts[::2]
        list(outcomes())
    finally:
        watched.clear()
    assert events == []


def test_a_lookup_takes_the_longest_beginning_or_its_default():
    table = {"code": ["E1", "E11", "007"]}
    rule = TableLookup("x", table, ["other", "diabetes", None], "text", "none", by_prefix=True)
    found = derive([rule], lambda _: pd.Series(["E11.9", "E14", "E", None, "007", "7"]))["x"]
    assert list(found.add_categories("-").fillna("-")) == [
        "diabetes",
        "other",
        "none",
        "-",
        "-",
        "none",
    ]


def in_another_order(frame):
    return frame.sort_values("a")["a"] * 2


def test_a_function_s_values_go_back_to_their_own_rows():
    rule = Function("x", f"{__name__}:in_another_order", {"a": "number"})
    np.testing.assert_array_equal(derive([rule], lambda _: ROWS["a"])["x"], ROWS["a"] * 2)

"""The same rows get the same prices, or the same refusal, on every route. They are made up."""

import contextlib
import datetime
import json
import re
import warnings
from decimal import Decimal

import mlflow
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from mlflow.exceptions import MlflowException

import mlpricing
from mlpricing.data.database import connect
from mlpricing.data.reading import numbers
from mlpricing.data.reading.table import read_frame
from mlpricing.errors import InputError, PricingWarning
from mlpricing.models.base import PricingEstimator
from mlpricing.scoring.derivations import Age
from mlpricing.scoring.factors import Levels, Numeric, band_labels
from mlpricing.scoring.model import PricingModel
from mlpricing.scoring.values.headers import Column
from mlpricing.scoring.values.levels import levels_of
from mlpricing.scoring.values.numbers import Style, number_of, style_of
from mlpricing.tracking.flavor import write_flavor

pytestmark = pytest.mark.filterwarnings("ignore:.*Any type hint is inferred")

EDGES = (0.0, 0.7, 1.3, 1200.0)
PLANS = ("1", "01", "2", "0.7", "NA", "true", "false", "Gold Plus", "é", "=1+1", "2020-03-15")
FACTORS = (
    Numeric("age", 0.0, 120.0, 40.0, False, (0.0,)),
    Levels("home_plan", (*PLANS, "(missing)", "(other)"), 0),
    Levels("risk_score", (*band_labels(EDGES), "(missing)"), 0, True, EDGES),
)
COLUMNS = {
    "born": Column("born", "date"),
    "home_plan": Column("home_plan", "text"),
    "risk_score": Column("risk_score", "number"),
}
DAY = datetime.date(2025, 6, 1)


def arrow(*types):
    return [pd.ArrowDtype(each) for each in types]


WHOLE = [
    "int8",
    "int64",
    "uint16",
    "Int32",
    "UInt64",
    "float64",
    "Float64",
    "float32",
    "Sparse[int]",
]
WHOLE += [*arrow(pa.int16(), pa.uint64(), pa.float32()), object, "category"]
FRACTIONS = ["float16", "float32", "float64", "Float32", "Float64", "Sparse[float]", "category"]
FRACTIONS += [*arrow(pa.float32(), pa.float64()), object]
TEXTS = ["str", "string", "string[python]", object, "category"]
TEXTS += arrow(pa.string(), pa.large_string(), pa.dictionary(pa.int8(), pa.string()))
TRUTHS = [bool, "boolean", object, "category", *arrow(pa.bool_())]
DECIMALS = [object, *arrow(pa.decimal128(9, 2), pa.decimal128(38, 20), pa.decimal256(50, 3))]
DAYS = [object, "datetime64[s]", "datetime64[ns]", "category"]
DAYS += arrow(pa.date32(), pa.date64())
BIRTHS = [datetime.date(1990, 6, 1), datetime.date(1990, 6, 2), datetime.date(1961, 12, 25)]
MOMENTS = list(pd.to_datetime(["1990-06-01 23:30", "1990-06-02 00:30"]).tz_localize("Asia/Tokyo"))

# By column: values, what each of them means, and the types that can hold them.
SOUND = {
    "risk_score": [
        ([0, 1, 2], [0, 1, 2], WHOLE),
        ([0.7, 1.3, 0.5, None], [0.7, 1.3, 0.5, None], FRACTIONS),
        ([True, False], [1, 0], TRUTHS),
        ([Decimal("0.70"), Decimal("1.30")], [0.7, 1.3], DECIMALS),
        (["0.7", " 1.30 ", "7e-1", "NA", "", "n/a", "-"], [0.7, 1.3, 0.7, *[None] * 4], TEXTS),
        (["0,7", "1,3", "1.200,00", "1 200,0"], [0.7, 1.3, 1200, 1200], TEXTS),
        (["$1,200.00", "$0.70", "($2.5)", "１.３", None], [1200, 0.7, -2.5, 1.3, None], TEXTS),
        ([1, "1.3", np.float32(0.7), None], [1, 1.3, 0.7, None], [object]),
    ],
    "home_plan": [
        ([1, 2, 3], ["1", "2", "(other)"], WHOLE),
        ([1.0, 0.7, None], ["1", "0.7", "(missing)"], FRACTIONS),
        ([True, False], ["true", "false"], TRUTHS),
        ([Decimal("1.00"), Decimal("0.70")], ["1", "0.7"], DECIMALS),
        ([datetime.date(2020, 3, 15)], ["2020-03-15"], DAYS),
        ([pd.Period("2020-03-15", "D")], ["2020-03-15"], ["period[D]", object]),
        ([pd.Interval(0, 1)], ["(other)"], ["interval"]),
        ([b"NA", "é".encode()], ["NA", "é"], [object, *arrow(pa.binary())]),
        (
            ["01", "1.0", "NA", "TRUE", '="01"', ""],
            ["01", "1", "NA", "true", "01", "(missing)"],
            TEXTS,
        ),
        (["Gold  Plus", "Gold\xa0Plus", " Ｇｏｌｄ Plus\u200b"], ["Gold Plus"] * 3, TEXTS),
        (["e\u0301", "=1+1", "'=1+1", "gold plus"], ["é", "=1+1", "=1+1", "(other)"], TEXTS),
        ([1, True, "01", None], ["1", "true", "01", "(missing)"], [object]),
        ([None], ["(missing)"], [object, "float64", *arrow(pa.null())]),
    ],
    "born": [
        ([*BIRTHS, None], [35, 34, 63, 40], DAYS),
        (MOMENTS, [35, 34], [None, object, *arrow(pa.timestamp("us", "Asia/Tokyo"))]),
        ([19900601, 19900602], [35, 34], ["int64", "Int32", "float64"]),
        (["1990-06-01T23:30:00-05:00", "2 Jun 1990", "25/12/1961", "NA"], [35, 34, 63, 40], TEXTS),
        (["33025", "33026.75"], [35, 34], TEXTS),
    ],
}
UNSOUND = {
    "risk_score": [
        (["1", "old"], TEXTS),
        (["12%", "1_000", "+-1", "0x1F"], TEXTS),
        ([1.0, np.inf], ["float64", "float32", object]),
        (["1,234"], TEXTS),
        (["1.5", "2,5"], TEXTS),
        (["$1", "€2"], TEXTS),
        (BIRTHS, [object, *arrow(pa.date32())]),
        ([[1], [2]], [object, *arrow(pa.list_(pa.int8()))]),
    ],
    "home_plan": [
        ([datetime.timedelta(1)], ["timedelta64[s]", object, *arrow(pa.duration("s"))]),
        ([datetime.time(9)], [object, *arrow(pa.time32("s"))]),
        ([{"a": 1}], [object]),
    ],
    "born": [(["03/04/1990"], TEXTS), (["1990-02-30", "soon"], TEXTS), (["25/12/61"], TEXTS)],
}
HEADERS = [str, str.upper, lambda name: f" {name.replace('_', ' ').title()} "]


class Telling(PricingEstimator):
    """Its price shows each code that it was given."""

    def estimate(self, codes):
        return 1 + codes @ [10_000, 100, 1], np.ones(len(codes))


@pytest.fixture(scope="module")
def routes(tmp_path_factory):
    """Each takes a table to its prices. One that cannot carry the table gives None."""
    from mlflow.pyfunc import scoring_server

    folder, estimator = tmp_path_factory.mktemp("routes"), Telling()
    estimator.factors_, estimator.stand_ins_, estimator.balance_ = FACTORS, {}, (1.0, 1.0)
    ages = (Age("age", "born", str(DAY)),)
    model = PricingModel(FACTORS, {"total": estimator}, {"total": 1.0}, derivations=ages)
    model.save(folder / "model")
    write_flavor(folder / "model")
    with warnings.catch_warnings(action="ignore"):
        served = mlflow.pyfunc.load_model(folder / "model")

    def flat(table):
        return table.reset_index(drop=table.index.name is None)

    def as_text(table):
        """Text holds neither bytes nor lists, and makes words of durations and truth values."""
        lost = (bytes, list, dict, np.ndarray, datetime.timedelta, datetime.time)
        # 16 bits hold too few digits for a wider copy to be recognised.
        halves = {
            name: own.astype(str).astype(float)
            for name, own in flat(table).items()
            if own.dtype == "float16"
        }
        cells = flat(table).assign(**halves).astype(object)
        scores = cells.filter(regex="(?i)risk").iloc[:, 0]
        if cells.map(lambda value: isinstance(value, lost)).any(axis=None) or any(
            isinstance(value, bool | np.bool_) for value in scores
        ):
            return None
        return cells

    def post(body, kind):
        schema = served.metadata.get_input_schema()
        answer = scoring_server.invocations(body, kind, served, schema)
        return pd.DataFrame(json.loads(answer.response)["predictions"])

    def from_parquet(table):
        with contextlib.suppress(pa.ArrowException, TypeError):
            flat(table).to_parquet(folder / "rows.parquet")
            return mlpricing.quote(model, folder / "rows.parquet")

    def from_csv(table):
        if (cells := as_text(table)) is not None:
            cells.to_csv(folder / "rows.csv", index=False)
            return mlpricing.quote(model, folder / "rows.csv")

    def posted_csv(table):
        if (cells := as_text(table)) is not None:
            return post(cells.to_csv(index=False), "text/csv")

    def posted_json(key):
        def route(table):
            if (cells := as_text(table)) is not None:
                records = cells.where(cells.notna(), None).to_dict("records")
                return post(json.dumps({key: records}, default=str), "application/json")

        return route

    return {
        "DataFrame": lambda table: mlpricing.quote(model, table),
        "predict": model.predict,
        "DataFrame to a file": lambda t: pd.read_csv(mlpricing.quote(model, t, folder / "q.csv")),
        "pyfunc": served.predict,
        "Parquet": from_parquet,
        "CSV": from_csv,
        "CSV body": posted_csv,
        "records": posted_json("dataframe_records"),
        "inputs": posted_json("inputs"),
    }


def typed(values, dtype):
    if isinstance(dtype, pd.ArrowDtype):
        return pd.Series(pa.array(values, dtype.pyarrow_dtype), dtype=dtype)
    return pd.Series(values, dtype=dtype)


def draw(seed, chosen):
    """A table of 8 rows, and their meanings. `chosen` fixes some columns' values and type."""
    chance, columns, meanings = np.random.default_rng(seed), {}, {}
    for name, choices in SOUND.items():
        values, meant, types = chosen.get(name) or choices[chance.integers(len(choices))]
        order = chance.permutation(np.resize(np.arange(len(values)), 8))
        header = HEADERS[chance.integers(len(HEADERS))](name)
        columns[header] = typed([values[at] for at in order], types[chance.integers(len(types))])
        meanings[name] = [meant[at] for at in order]
    table = pd.DataFrame(columns).assign(member=range(8)).set_axis([7] * 8)
    # pandas has no index of 16-bit numbers.
    index = chance.choice([name for name in table if table[name].dtype != "float16"])
    return table.set_index(index) if chance.random() < 0.3 else table, meanings


def prices_of(meanings):
    plans = [FACTORS[1].labels.index(plan) for plan in meanings["home_plan"]]
    bands = [
        len(EDGES) if score is None else sum(score >= edge for edge in EDGES[1:])
        for score in meanings["risk_score"]
    ]
    return (1 + 10_000 * np.array(meanings["born"]) + 100 * np.array(plans) + bands).tolist()


def every_type(seed):
    """Between them, the seeds take each column through all its values and types."""
    chosen = {}
    for name, choices in SOUND.items():
        pairs = [(values, meant, [own]) for values, meant, types in choices for own in types]
        chosen[name] = pairs[
            np.random.default_rng(len(name)).permutation(len(pairs))[seed % len(pairs)]
        ]
    return chosen


@pytest.mark.filterwarnings("ignore::mlpricing.errors.PricingWarning")
@pytest.mark.parametrize(
    "seed", range(max(sum(len(each[2]) for each in choices) for choices in SOUND.values()))
)
def test_every_route_gives_the_prices_that_the_rows_mean(routes, seed):
    table, meanings = draw(seed, every_type(seed))
    for name, route in routes.items():
        if (found := route(table)) is not None:
            assert found["pure_premium"].tolist() == prices_of(meanings), (name, table.dtypes)
    trained = read_frame(table, COLUMNS)
    scores = [np.nan if score is None else score for score in meanings["risk_score"]]
    np.testing.assert_array_equal(trained["risk_score"], scores)


@pytest.mark.parametrize(
    ("column", "values", "types"),
    [(column, *case) for column, cases in UNSOUND.items() for case in cases],
)
def test_every_route_refuses_what_training_refuses_in_its_words(routes, column, values, types):
    def cause(error):
        """Without the source's name, its way of counting rows, and the name of its options."""
        words = str(error).partition(", column ")[2]
        return re.sub(
            r"`(?:--format |params\.|data\.format\.)(\w+)(?:=|: )|(?<=row )\d+", r"\1", words
        )

    for seed, dtype in enumerate(types[:: 1 + len(types) // 4]):
        table, _ = draw(
            seed,
            {name: own[0] for name, own in SOUND.items()} | {column: (values, values, [dtype])},
        )
        with pytest.raises(InputError) as training:
            read_frame(table, COLUMNS)
        for name, route in routes.items():
            try:
                assert route(table) is None, name
            except (InputError, MlflowException) as error:
                assert cause(error) == cause(training.value) != "", name


@pytest.mark.parametrize("kind", ["number", "text"])
def test_python_and_sql_read_any_text_alike(kind):
    """The rules are written once and run by two engines, which must not differ on odd text."""
    pieces = [
        *"0123456789" * 3,
        *".,.,-+()  '$€eE=\"_\t\xa0\u2212１\u0301\u200b",
        "EUR",
        "NA",
        "TRUE",
    ]
    chance = np.random.default_rng(0)
    texts = ["".join(chance.choice(pieces, chance.integers(1, 7))) for _ in range(30_000)]
    table = pd.DataFrame({"x": texts})
    if kind == "text":
        with warnings.catch_warnings(action="ignore", category=PricingWarning):
            found = read_frame(table, {"x": Column("x", kind)})["x"]
        index, levels = levels_of(table["x"])
        assert found.fillna("").tolist() == [levels[at] or "" for at in index]
        return
    with connect() as connection:
        connection.register("given", table)
        sql = [numbers.style_sql("x"), *(numbers.number_sql("x", mark) for mark in ".,")]
        rows = connection.execute(f"SELECT x, {', '.join(sql)} FROM given").fetchall()
    for text, style, *by_mark in rows:
        assert style | Style.DRESSED == style_of(text) | Style.DRESSED, repr(text)
        for mark, value, other in zip(".,", by_mark, (Style.COMMA, Style.POINT), strict=True):
            if not style & (Style.INVALID | other):
                own = number_of(text, mark)
                assert own == value or (value is None and np.isnan(own)), repr(text)

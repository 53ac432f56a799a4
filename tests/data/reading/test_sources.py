"""The same simulated rows from frames, partitions, Stata, SAS and databases."""

import datetime
import sqlite3
from contextlib import closing
from decimal import Decimal

import duckdb
import numpy as np
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest
import sqlalchemy

import mlpricing
from mlpricing.config.loading import load_experiment, resolved
from mlpricing.data.reading import databases, spooling
from mlpricing.data.reading.batches import read_batches
from mlpricing.data.reading.table import Column, column_names, read_frame
from mlpricing.errors import InputError, RunError
from tests.servers import PASSWORD

pl = pytest.importorskip("polars")

COLUMNS = {
    "id": Column("id", "text"),
    "year": Column("year", "period"),
    "region": Column("region", "text"),
    "born": Column("born", "date"),
    "paid": Column("paid", "number"),
}
DATA = {
    "member": "id",
    "period": "year",
    "cost": "paid",
    "factors": {"region": "categorical", "age": {"born": "born"}},
}


@pytest.fixture(scope="module")
def members():
    random = np.random.default_rng(0)
    size = 1300
    days = random.integers(0, 20_000, size)
    return pd.DataFrame(
        {
            "id": np.arange(size) // 2,
            "year": 2020 + np.arange(size) % 2,
            "region": random.choice(["north", "sud/é t", "007", None], size),
            "born": [datetime.date(1950, 1, 1) + datetime.timedelta(int(day)) for day in days],
            "paid": (random.gamma(1, 300, size) * (random.random(size) < 0.7)).round(2),
        }
    )


@pytest.fixture(scope="module")
def server(postgres, members):
    address = postgres("sources").replace("+psycopg2", "")
    engine = sqlalchemy.create_engine(address, poolclass=sqlalchemy.NullPool)
    members.to_sql("members", engine, index=False, dtype={"paid": sqlalchemy.Numeric(12, 2)})
    return address


@pytest.fixture
def source(members, tmp_path, request, monkeypatch):
    monkeypatch.setattr(spooling, "_VALUES_A_BATCH", 1)
    monkeypatch.setattr("mlpricing.data.reading.statistics_files._BATCHES_A_PART", 1)

    def make(form):
        path = tmp_path / form
        if form == "csv":
            members.to_csv(path, index=False)
        elif form == "polars":
            return pl.from_pandas(members).with_columns(pl.col("region").cast(pl.Categorical))
        elif form == "duckdb":
            return duckdb.connect().from_arrow(pa.table(members))
        elif form == "partitions":
            members.to_parquet(path, partition_cols=["year", "region"])
            (path / "_SUCCESS").touch()
        elif form in ("stata", "old_stata"):
            coded = members.astype({"region": "category", "born": "datetime64[ns]"})
            version = 118 if form == "stata" else 114
            coded.to_stata(path, write_index=False, convert_dates={"born": "td"}, version=version)
        elif form == "sas":
            pyreadstat.write_xport(members, str(path))
        elif form == "sqlite":
            with closing(sqlite3.connect(path)) as database:
                members.astype({"born": str}).to_sql("members", database, index=False)
            return {"database": f"sqlite:///{path}", "table": "members"}
        elif form == "table":
            return {"database": request.getfixturevalue("server"), "table": "public.members"}
        elif form == "query":
            query = "select *, ':x 5%' as note, array[1] as list from members;"
            return {"database": request.getfixturevalue("server"), "query": query}
        return path

    return make


def values(source):
    frame = read_frame(source, COLUMNS)[list(COLUMNS)]
    return frame.sort_values(["id", "year"]).reset_index(drop=True)


FORMS = ["polars", "duckdb", "partitions", "stata", "old_stata", "sas", "sqlite", "table", "query"]


@pytest.mark.parametrize("form", FORMS)
def test_every_source_gives_the_values_of_the_text_file(source, form):
    given = source(form)
    pd.testing.assert_frame_equal(values(given), values(source("csv")))
    assert set(COLUMNS) <= set(column_names(given))
    batches = list(read_batches(given, {"paid": COLUMNS["paid"]}))
    assert sum(len(batch.original["born"].drop_null()) for batch in batches) == 1300


def test_every_source_gives_the_same_leaderboard(source, tmp_path):
    def leaderboard(form):
        experiment = {
            "name": "plan",
            "data": {"path": source(form), **DATA},
            "cv": {"folds": 2},
            "models": [{"estimator": "glm", "tune": False}],
        }
        board = mlpricing.run(experiment, tmp_path / f"out_{form}", workers=1).leaderboard
        return board.filter(regex="deviance|rmse|gini")

    expected = leaderboard("csv")
    assert expected.size
    for form in ("polars", "partitions", "stata", "sqlite", "table"):
        pd.testing.assert_frame_equal(leaderboard(form), expected)


def test_a_column_whose_type_shows_late_or_varies_is_read_by_the_usual_rules(tmp_path, monkeypatch):
    monkeypatch.setattr(spooling, "_VALUES_A_BATCH", 1)
    rows = [(None, 1, 1)] * 1300 + [(2**62 + 1, 2.5, "007")] * 1300 + [(5, "1,000.5", 2.0)]
    with closing(sqlite3.connect(tmp_path / "a.db")) as database, database:
        database.execute("create table t (a, b, c)")
        database.executemany("insert into t values (?, ?, ?)", rows)
    source = {"database": f"sqlite:///{tmp_path}/a.db", "table": "t"}
    columns = {"a": Column("a", "text"), "b": Column("b", "number"), "c": Column("c", "text")}
    read = read_frame(source, columns)
    assert set(read["a"].dropna()) == {str(2**62 + 1), "5"}
    assert read["b"].sum() == 1300 * 3.5 + 1000.5
    assert set(read["c"]) == {"1", "007", "2"}
    with pytest.raises(InputError, match=r"the table t of sqlite.*row \d+, column 'b'"):
        read_frame(source, {"b": Column("b", "date")})


def test_decimals_of_any_length_and_days_of_any_zone(server):
    query = """select n / 3::numeric * 10 ^ (n / 300 * 9) as x, 12345678901234567891::numeric as id,
        timestamptz '2020-03-01 12:00+00' as day, gen_random_uuid() as code
        from generate_series(1, 900) n"""
    kinds = {"x": "number", "id": "text", "day": "date", "code": "text"}
    read = read_frame({"database": server, "query": query}, {k: Column(k, kinds[k]) for k in kinds})
    assert read["x"].iloc[[0, -1]].tolist() == pytest.approx([1 / 3, 3e29])
    assert set(read["id"]) == {str(Decimal("12345678901234567891"))}
    assert set(read["day"]) == {pd.Timestamp("2020-03-01")}
    assert set(read["code"].str.len()) == {36}


def test_the_password_is_not_saved_and_is_found_again(server, monkeypatch):
    monkeypatch.delenv("PGPASSWORD", raising=False)
    data = {"path": {"database": server, "table": "members"}, **DATA}
    experiment = load_experiment({"name": "plan", "data": data})
    saved = resolved(experiment)
    assert PASSWORD not in f"{saved} {experiment!r}"
    again = load_experiment(saved).data.path
    expected = values(experiment.data.path)
    pd.testing.assert_frame_equal(values(again), expected)
    monkeypatch.setattr(databases, "_used", {})
    with pytest.raises(InputError, match="MLPRICING_DATABASE_PASSWORD"):
        values(again)
    monkeypatch.setenv("MLPRICING_DATABASE_PASSWORD", PASSWORD)
    pd.testing.assert_frame_equal(values(again), expected)


BREAKS = """select n as id, case when n = 5000 then pg_terminate_backend(pg_backend_pid()) end
    from generate_series(1, 9000) n"""


@pytest.mark.parametrize(
    ("rows", "error", "message"),
    [
        ({"table": "membres"}, InputError, 'relation "membres" does not exist'),
        (
            {"query": "select 1 / (5000 - n) as id from generate_series(1, 9000) n"},
            InputError,
            "zero",
        ),
        ({"query": "select 1 as id where false"}, InputError, "no rows"),
        ({"query": "select 1 as other"}, InputError, "has no column 'id'"),
        ({"query": "delete from members returning id"}, InputError, "cannot be read"),
        ({"query": BREAKS}, RunError, "connection broke.*None of its rows was used"),
        ({}, InputError, "either `table` or `query`"),
    ],
)
def test_a_query_that_fails_gives_no_rows_and_no_password(server, rows, error, message):
    with pytest.raises(error, match=message) as caught:
        read_frame({"database": server, **rows}, {"id": COLUMNS["id"]})
    assert PASSWORD not in str(caught.value)
    assert len(values({"database": server, "table": "members"})) == 1300


def test_a_database_that_is_down_or_absent_is_named(free_port, tmp_path):
    down = f"postgresql://pricing:{PASSWORD}@127.0.0.1:{free_port()}/claims"
    data = {"path": {"database": down, "table": "members"}, **DATA}
    with pytest.raises(RunError, match=r"pricing:\*\*\*@127.0.0.1.*cannot be reached"):
        mlpricing.check({"name": "plan", "data": data}, tmp_path / "out")
    with pytest.raises(InputError, match="does not exist"):
        values({"database": f"sqlite:///{tmp_path}/absent.db", "table": "members"})
    assert not list(tmp_path.iterdir())


def test_a_query_cannot_change_a_file_database(source):
    database = source("sqlite")
    with pytest.raises(InputError, match="readonly"):
        values({"database": database["database"], "query": "drop table members"})
    assert len(values(database)) == 1300


def test_folders_and_files_that_would_be_misread_are_refused(source, members, tmp_path):
    lake = source("partitions")
    (lake / "notes.csv").write_text("a\n1\n")
    with pytest.raises(InputError, match=r"holds notes\.csv"):
        values(lake)
    assert len(values(lake / "*/*/*.parquet")) == 1300
    (lake / "_delta_log").mkdir()
    with pytest.raises(InputError, match="deleted rows"):
        values(lake)
    stata = source("stata")
    stata.write_bytes(stata.read_bytes()[:9000])
    with pytest.raises(InputError, match="damaged or cut short"):
        values(stata)
    with pytest.raises(InputError, match="Collect it"):
        values(pl.from_pandas(members).lazy())


def test_the_gate_reads_a_joined_database_again_and_no_file_has_its_password(
    server, members, tmp_path, monkeypatch
):
    query = "select id, year, paid, coalesce(region, 'north') as region from members"
    data = DATA | {
        "path": {"database": server, "query": query},
        "join": [{"path": {"database": server, "table": "members"}, "key": "id"}],
    }
    models = [{"estimator": "glm", "tune": False}]
    experiment = {"name": "plan", "data": data, "cv": {"folds": 2}, "models": models}
    store = f"sqlite:///{tmp_path}/store/mlflow.db"
    result = mlpricing.run(experiment, tmp_path / "out", workers=1, tracking_uri=store)
    for file in tmp_path.rglob("*"):
        assert file.is_dir() or PASSWORD.encode() not in file.read_bytes(), file
    monkeypatch.setattr(databases, "_used", {})
    monkeypatch.setenv("MLPRICING_DATABASE_PASSWORD", PASSWORD)
    promoted = mlpricing.promote("plan", model="glm", tracking_uri=store, force=True)
    assert promoted.version == 1
    model = result.model("glm")
    members = members.dropna().assign(born=datetime.date(1980, 5, 1))
    expected = mlpricing.quote(model, members, on="2022-01-01")["pure_premium"]
    quoted = mlpricing.quote(model, pl.from_pandas(members), on="2022-01-01")["pure_premium"]
    assert quoted.tolist() == expected.tolist()

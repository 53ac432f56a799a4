"""`init` on simulated books of one to three tables, whose true exposure and cost are known."""

import sqlite3
import uuid
from contextlib import closing
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
import yaml

from mlpricing.commands.init import write_starter
from mlpricing.config.loading import load_experiment
from mlpricing.data.accounting.portfolio import load_portfolio
from mlpricing.data.accounting.reconciliation import refusal
from mlpricing.data.database import connect

NAMES = {
    "member": ["member_id", "PatientID", "MBR_NO", "person", "subscriber_key", "Id", "zper"],
    "start": ["start_date", "EFFECTIVE_DT", "CoverFrom", "STARTDATE", "valid_from", "enrolled_on"],
    "end": ["end_date", "TERM_DT", "CoverTo", "ENDDATE", "valid_to", "expires_on"],
    "months": ["member_months", "MM", "months_covered", "ELIG_MONTHS", "q7"],
    "years": ["exposure", "PolicyYears", "earned_exposure", "share_of_year"],
    "cost": ["paid_amount", "TOTAL_CLAIM_COST", "PlanPaid", "net_payment", "cost", "CLM_PMT_AMT"],
    "care": ["service_date", "DOS", "DATE", "incurred_dt", "ClaimDate"],
    "status": ["claim_status", "STATUS", "adjudication", "result"],
}
FIRST, AFTER = pd.Timestamp("2022-01-01"), pd.Timestamp("2024-01-01")
DAY = pd.Timedelta(days=1)


@dataclass
class Book:
    tables: dict
    exposure: float
    cost: float
    # The table, row and column of each cell to spoil.
    spoilable: list


def draw_book(seed, size=300):
    random = np.random.default_rng(seed)
    name = {role: str(random.choice(names)) for role, names in NAMES.items()}
    name["end"] = NAMES["end"][NAMES["start"].index(name["start"])]
    tables = 1 + seed % 3
    forms = ["spans", "months", "years", "snapshots"]
    form = forms[seed // 3 % 4]
    ids = [
        np.arange(1, size + 1),
        np.sort(random.choice(10**7, size, replace=False)) + 10**7,
        np.array([f"M{n:05}" for n in random.permutation(size)]),
    ][random.integers(3)]
    born = FIRST - pd.to_timedelta(random.integers(400, 30_000, size), "D")
    people = pd.DataFrame(
        {
            name["member"]: ids,
            "first_name": random.choice(["Ana", "Bo", "Cy", "Di"], size),
            "birth_date": born,
            "sex": random.choice(["F", "M"], size),
            "race": random.choice(["a", "b", "c"], size),
            "household_id": random.integers(1, size // 2, size),
            "income": random.integers(10_000, 90_000, size),
        }
    )
    # Each member is covered for some whole months, and renews on 1 January 2023.
    first = np.where(random.random(size) < 0.6, 0, random.integers(0, 20, size))
    last = np.where(
        random.random(size) < 0.6, 23, np.minimum(23, first + random.integers(2, 20, size))
    )
    months = pd.DataFrame(
        [(n, m) for n in range(size) for m in range(first[n], last[n] + 1)], columns=["n", "m"]
    )
    months["from"] = pd.date_range(FIRST, periods=24, freq="MS")[months["m"]]
    months["to"] = months["from"] + pd.offsets.MonthBegin()
    months["year"] = months["from"].dt.year
    lines = months.loc[months.index.repeat(random.poisson(0.4, len(months)))]
    lines = lines.assign(
        day=lines["from"] + (lines["to"] - lines["from"]) * random.random(len(lines)),
        units=random.integers(1, 5, len(lines)),
        price=random.gamma(2, 60, len(lines)).round(2),
    )
    lines["paid"] = (lines["units"] * lines["price"]).round(2)
    has_status = tables > 1 and random.random() < 0.6
    lines["counts"] = ~(has_status & (random.random(len(lines)) < 0.12))
    months["cost"] = lines["paid"].groupby(level=0).sum()
    rows = months.fillna(0)
    if form != "snapshots":
        sums = {"from": "min", "to": "max", "cost": "sum", "m": "size"}
        rows = rows.groupby(["n", "year"], as_index=False).agg(sums)

    key = name["member"] if tables < 3 or name["member"] != "Id" else "PATIENT"
    cover = pd.DataFrame({"record_id": np.arange(1, len(rows) + 1), key: ids[rows["n"]]})
    if form == "spans":
        cover[name["start"]] = rows["from"]
        cover[name["end"]] = rows["to"] - DAY * int(random.integers(2))
        if tables > 1 and random.random() < 0.5:
            cover[name["end"]] = cover[name["end"]].mask(rows["to"] == AFTER)
    elif form == "snapshots":
        cover["month"] = rows["from"].dt.strftime(str(random.choice(["%Y%m", "%Y-%m"])))
    else:
        cover["year"] = rows["year"]
        cover[name[form]] = rows["m"] if form == "months" else (rows["m"] / 12).round(4)
    spoilable = [("cover", cover.columns[2 if form == "spans" else -1])]
    cover["plan_id"] = (rows["n"] % 3 + 1).to_numpy()
    cover["premium"] = random.integers(100, 900, len(rows))

    def with_amounts(table, paid):
        table[name["cost"]] = paid.round(2).to_numpy()
        spare = {"billed_amount": 1.7, "copay_amount": 0.1, "pharmacy_cost": 0.3}
        for column in random.permutation(list(spare))[: random.integers(4)]:
            share = spare[column] * random.uniform(0.8, 1.2, len(paid))
            table[column] = (paid * share).round(2).to_numpy()

    book = {"cover": cover}
    if tables == 1:
        with_amounts(cover, rows["cost"])
        spoilable.append(("cover", name["cost"]))
    else:
        own = key if key != "Id" and random.random() < 0.5 else "patient"
        claims = pd.DataFrame({"id": np.arange(1, len(lines) + 1), own: ids[lines["n"]]})
        claims["provider"] = random.integers(1, 150, len(lines))
        claims[name["care"]] = lines["day"].dt.floor("D").to_numpy()
        if random.random() < 0.5:
            claims[random.choice(["unit_cost", "item_amount"])] = lines["price"].to_numpy()
            claims["qty"] = lines["units"].to_numpy()
        with_amounts(claims, lines["paid"])
        if has_status:
            words = [("Paid", "Denied"), ("APPROVED", "REJECTED"), ("P", "D"), ("1", "4")]
            paid, denied = words[random.integers(2 if name["status"] == "result" else 4)]
            claims[name["status"]] = np.where(lines["counts"], paid, denied)
        book["claims"] = claims
        spoilable += [("claims", name["cost"]), ("claims", name["care"])]
    if tables == 3:
        spent = lines.groupby("n")["paid"].sum().reindex(range(size), fill_value=0)
        book["people"] = people.assign(lifetime_spend=(3 * spent + 500).round(2))
    else:
        book["cover"] = cover.join(people.set_index(name["member"]), on=key)
    spelling = random.choice(["%Y-%m-%d", "%d/%m/%Y", "%Y%m%d", "%Y-%m-%dT08:30:00Z"])
    for table in book.values():
        for column in table.select_dtypes("datetime"):
            table[column] = table[column].dt.strftime(str(spelling))
    if form == "spans" and spelling == "%d/%m/%Y":
        # Days that are all the first of a month cannot tell their order.
        book["cover"][name["start"]] = rows["from"].dt.strftime("%Y-%m-%d")
        book["cover"][name["end"]] = pd.to_datetime(book["cover"][name["end"]], dayfirst=True)
    picked = random.permutation(len(spoilable))[: random.integers(3)]
    spoilt = [(spoilable[n][0], int(random.integers(50)), spoilable[n][1]) for n in picked]
    return Book(book, len(months) / 12, lines["paid"][lines["counts"]].sum(), spoilt)


def save(tables, folder):
    # The names of the files give nothing away.
    paths = [folder / f"extract_{letter}.csv" for letter in "cab"[: len(tables)]]
    for table, path in zip(tables.values(), paths, strict=True):
        table.to_csv(path, index=False)
    return sorted(paths)


def summary_of(out):
    data = load_experiment(out).data
    with connect() as connection:
        summary = load_portfolio(connection, data).summary
    assert refusal(summary, data) is None
    return summary.as_dict()


def outcome(seed, folder):
    book = draw_book(seed)
    spoilt = {name: table.astype(object) for name, table in book.tables.items()}
    for table, row, column in book.spoilable:
        spoilt[table].loc[row, column] = "#REF!"
    out = folder / "experiment.yaml"
    to_do = " ".join(write_starter(save(spoilt, folder), out))
    text = out.read_text()
    if "FILL_IN" in text:
        assert "Replace FILL_IN" in to_do
        return "asked"
    for _, row, column in book.spoilable:
        assert f"row {row + 2}, column '{column}': '#REF!'" in to_do, text
    assert bool(to_do) == bool(book.spoilable), to_do + text
    # The user corrects the cells, and leaves the experiment as it is.
    save(book.tables, folder)
    found = summary_of(out)
    assert (found["exposure"], found["cost"]) == pytest.approx((book.exposure, book.cost), 0.01), (
        text
    )
    data = yaml.safe_load(text)["data"]
    assert set(data["factors"]) == {"age", "sex", "income", "plan_id"}, text
    assert data["segments"] == ["race"]
    assert data["member"] in [*NAMES["member"], "PATIENT"], text
    return "right"


def test_a_drawn_book_gets_its_true_exposure_and_cost_or_a_question(tmp_path):
    outcomes = []
    for seed in range(12):
        (tmp_path / str(seed)).mkdir()
        outcomes.append(outcome(seed, tmp_path / str(seed)))
    # Some names and codes of statuses cannot be told, but asking always would be of no use.
    assert outcomes.count("right") >= len(outcomes) / 2


@pytest.fixture
def init(tmp_path):
    def init(**tables):
        for name, table in tables.items():
            table.to_csv(tmp_path / f"{name}.csv", index=False)
        out = tmp_path / "experiment.yaml"
        to_do = write_starter(tmp_path / "*.csv", out)
        return yaml.safe_load(out.read_text())["data"], to_do, out

    return init


def test_a_book_in_the_layout_of_synthea_needs_no_edit(init):
    random = np.random.default_rng(1)

    def ids(count):
        return np.array([str(uuid.UUID(bytes=random.bytes(16))) for _ in range(count)])

    def stamps(days):
        return pd.DatetimeIndex(days).strftime("%Y-%m-%dT%H:%M:%SZ")

    size = 120
    patients, payers = ids(size), ids(4)
    joined = pd.Timestamp("2014-01-01") + pd.to_timedelta(random.uniform(0, 360, size), "D")
    starts = joined.repeat(10) + pd.to_timedelta(364 * np.tile(np.arange(10), size), "D")
    who = random.integers(0, size, 6000)
    # A fifth of the encounters are older than the export of the cover.
    early = random.random(len(who)) < 0.2
    days = joined[who] + pd.to_timedelta(
        np.where(early, -random.uniform(1, 15_000, len(who)), random.uniform(0, 3640, len(who))),
        "D",
    )
    who, days, early = (each[days < "2023-12-01"] for each in (who, days, early))
    cost = (130 + random.gamma(0.7, 900, len(who))).round(2)
    encounters = ids(len(who))
    data, to_do, out = init(
        patients=pd.DataFrame(
            {
                "Id": patients,
                "BIRTHDATE": (joined - pd.to_timedelta(random.uniform(15e3, 3e4, size), "D")).date,
                "DEATHDATE": None,
                "SSN": [f"999-{n % 90 + 10}-{1000 + n}" for n in range(size)],
                "PREFIX": random.choice(["Mr.", "Mrs.", None], size),
                "FIRST": [f"Ann{n % 40}" for n in range(size)],
                "LAST": [f"Lee{n % 30}" for n in range(size)],
                "RACE": random.choice(["white", "black"], size),
                "ETHNICITY": random.choice(["hispanic", "nonhispanic"], size),
                "GENDER": random.choice(["F", "M"], size),
                "LAT": random.uniform(41, 42, size),
                "HEALTHCARE_EXPENSES": random.gamma(2, 9e4, size).round(2),
                "HEALTHCARE_COVERAGE": random.gamma(1, 9e4, size).round(2),
                "INCOME": random.integers(9000, 200_000, size),
            }
        ),
        payer_transitions=pd.DataFrame(
            {
                "PATIENT": patients.repeat(10),
                "MEMBERID": ids(4 * size).repeat(3)[: 10 * size],
                "START_DATE": stamps(starts),
                "END_DATE": stamps(starts + 364 * DAY),
                "PAYER": random.choice(payers, 10 * size),
                "OWNER_NAME": [f"Mr. Lee{n // 10}" for n in range(10 * size)],
            }
        ),
        encounters=pd.DataFrame(
            {
                "Id": encounters,
                "START": stamps(days),
                "STOP": stamps(days + pd.Timedelta(hours=2)),
                "PATIENT": patients[who],
                "PAYER": random.choice(payers, len(who)),
                "CODE": random.choice([185349003, 162673000], len(who)),
                "BASE_ENCOUNTER_COST": random.choice([85.55, 129.16], len(who)),
                "TOTAL_CLAIM_COST": cost,
                "PAYER_COVERAGE": (0.8 * cost).round(2),
            }
        ),
        conditions=pd.DataFrame(
            {
                "START": days.date[:2000],
                "STOP": (days + 400 * DAY).date[:2000],
                "PATIENT": patients[who[:2000]],
                "ENCOUNTER": encounters[:2000],
            }
        ),
    )
    assert data["join"][0]["key"] == {"PATIENT": "Id"}
    assert (data["member"], data["exposure"]["inclusive"]) == ("PATIENT", False)
    assert set(data["factors"]) == {"age", "GENDER", "INCOME", "PAYER"}
    assert data["segments"] == ["RACE", "ETHNICITY"]
    assert [task.split()[0] for task in to_do[:1]] == ["conditions.csv"]
    assert len(to_do) == 2
    assert "before the member's first cover" in to_do[1]
    covered = np.minimum((pd.Timestamp("2023-12-01") - joined).days, 3640).to_numpy().sum() / 365.25
    found = summary_of(out)
    assert (found["exposure"], found["cost"]) == pytest.approx((covered, cost[~early].sum()), 0.01)


def simple_book(first="2022-01-01"):
    random = np.random.default_rng(2)
    members = pd.DataFrame({"member": range(200), "start": first, "end": "2024-12-31"})
    members["plan"] = random.choice(["a", "b"], 200)
    claims = pd.DataFrame({"member": random.integers(0, 200, 6000), "amount": 100.5})
    claims["served"] = random.choice(pd.date_range("2022-01-01", "2024-12-31"), 6000)
    return members, claims, random


def test_an_extract_by_day_of_payment_begins_with_its_first_payment(init):
    members, claims, random = simple_book()
    claims["paid"] = claims["served"] + pd.to_timedelta(random.exponential(60, 6000).round(), "D")
    claims = claims[claims["paid"].between("2023-01-01", "2024-12-31")]
    data, _, out = init(members=members, claims=claims)
    assert str(data["exposure"]["since"]) == "2023-01-01"
    out.write_text(out.read_text().replace("since: 2023-01-01", "since: 2022-10-17"))
    (advice,) = [each["advice"] for each in summary_of(out)["problems"] if each["warns"]]
    assert "since: 2023-01-01" in advice


def test_payments_in_monthly_runs_are_no_such_extract(init):
    members, claims, _ = simple_book("2020-01-01")
    claims["paid"] = claims["served"] + pd.offsets.MonthEnd(2)
    data, to_do, _ = init(members=members, claims=claims)
    assert (str(data["exposure"]["since"]), to_do) == ("2022-01-01", [])


@pytest.mark.parametrize(
    ("first", "last", "unit"), [(2022, 2024, "year"), (202201, 202412, "month")]
)
def test_cover_lasts_through_the_year_or_month_of_its_end(init, first, last, unit):
    members, claims, _ = simple_book()
    data, _, out = init(members=members.assign(start=first, end=last), claims=claims)
    assert data["exposure"]["inclusive"] == unit
    assert summary_of(out)["exposure"] == pytest.approx(200 * 1096 / 365.25)


def test_a_table_by_year_is_joined_to_cover_that_is_cut(init):
    members, claims, random = simple_book()
    yearly = pd.DataFrame({"member": np.arange(600) // 3, "year": 2022 + np.arange(600) % 3})
    yearly["region"] = random.choice(["n", "s"], 600)
    data, to_do, out = init(members=members, claims=claims, yearly=yearly)
    assert (list(data["factors"]), to_do) == (["plan", "region"], [])
    assert summary_of(out)["cost"] == 6000 * 100.5


def test_a_key_of_two_columns_and_ids_that_do_not_match(init):
    members, claims, _ = simple_book()

    def split(table):
        ids = table.pop("member")
        return table.assign(subscriber_id=ids // 4 + 1, suffix=ids % 4)

    data, _, out = init(members=split(members.copy()), claims=split(claims.copy()))
    assert data["member"] == ["subscriber_id", "suffix"]
    out.unlink()
    claims["member"] = [f"{n:05}" for n in claims["member"]]
    members.to_csv(out.with_name("members.csv"), index=False)
    claims.to_csv(out.with_name("claims.csv"), index=False)
    write_starter(out.with_name("members.csv"), out, out.with_name("claims.csv"))
    assert yaml.safe_load(out.read_text())["data"]["claims_file"]["member"] == "FILL_IN"


def test_keys_are_matched_on_whole_tables_that_are_only_sampled(tmp_path, monkeypatch):
    monkeypatch.setattr("mlpricing.data.guessing.sample._MOST_ROWS", 250)
    monkeypatch.setattr("mlpricing.data.guessing.sample._FEW_VALUES", 30)
    monkeypatch.setattr("mlpricing.data.guessing.sample._RUN", 10)
    book = draw_book(5, size=900)
    write_starter(save(book.tables, tmp_path), tmp_path / "experiment.yaml")
    text = (tmp_path / "experiment.yaml").read_text()
    assert "100.0% of the rows find a match" in text
    assert "100.0% of the lines find their member" in text


def test_the_tables_of_a_database(tmp_path):
    members, claims, _ = simple_book()
    with closing(sqlite3.connect(tmp_path / "plan.db")) as database:
        members.drop(columns="plan").to_sql("spans", database, index=False)
        members[["member", "plan"]].to_sql("people", database, index=False)
        claims.to_sql("lines", database, index=False)
    out = tmp_path / "experiment.yaml"
    assert write_starter([], out, database=f"sqlite:///{tmp_path}/plan.db") == []
    assert summary_of(out)["cost"] == 6000 * 100.5


def test_claims_may_repeat_the_members_details_and_files_may_be_named_by_other_years(init):
    members, claims, _ = simple_book()
    claims = claims.rename(columns={"served": "from"}).assign(to=None, birth_date="1970-05-01")
    _, to_do, out = init(cover_2022=members, lines_2024=claims)
    assert (to_do, summary_of(out)["cost"]) == ([], 6000 * 100.5)


@pytest.mark.parametrize(("header", "cost"), [("NetPay", "NetPay"), ("x9", "FILL_IN")])
def test_a_payment_within_the_bill_is_taken_or_offered_and_statuses_are_kept(init, header, cost):
    members, claims, random = simple_book()
    allowed = claims.pop("amount") * random.uniform(1, 9, len(claims))
    claims = claims.assign(Billed=2 * allowed, Allowed=allowed, **{header: 0.9 * allowed})
    claims["status"] = random.choice(["Paid", "Denied"], len(claims), p=[0.9, 0.1])
    data, _, out = init(members=members, claims=claims)
    found = data["claims_file"]
    assert (found["cost"], found["where"]) == (cost, {"status": ["Paid"]})
    assert header in out.read_text()


@pytest.mark.parametrize("names_person", [True, False])
def test_claims_that_name_a_span_go_by_its_person_or_say_that_they_cannot(init, names_person):
    _, claims, _ = simple_book()
    spans = pd.DataFrame({"span_id": [f"S{n}" for n in range(600)], "insured": np.arange(600) // 3})
    years = pd.Series(2022 + np.arange(600) % 3).astype(str)
    spans = spans.assign(start=years + "-01-01", end=years + "-12-31", plan=list("ab") * 300)
    person = claims.pop("member")
    claims["span_id"] = "S" + (3 * person + claims["served"].dt.year - 2022).astype(str)
    claims = claims.rename(columns={"amount": "x9"})
    if names_person:
        claims["insured"] = person
    data, to_do, _ = init(spans=spans, claims=claims)
    assert data["member"] == ("insured" if names_person else "span_id")
    assert ["cv: {group: insured}" in task for task in to_do] == ([] if names_person else [True])

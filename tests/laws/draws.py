"""The generator: it draws a book and a value of each option, and writes their experiment."""

import dataclasses
from dataclasses import dataclass

import numpy as np
import pandas as pd
from laws import books
from laws.books import BENEFITS, LAST_YEAR, YEARS

# The first value of each option is the plain one.
OPTIONS = {
    "cover": ("years", "months", "dates", "spans", "snapshots"),
    "outcomes": ("columns", "benefits", "users", "lines", "benefit_lines", "two_files"),
    "unpaid": (None, "left_out", "pending"),
    "history": (None, "plain", "columns", "codes", "lag", "lag_months"),
    "age": ("numeric", "bands", "born"),
    "where": (None, "levels", "range"),
    "scale": (None, "weight", "insured_value"),
    "trend": (None, "index", "control"),
    "control": (None, "channel"),
    "shock": (None, "all", "by_region"),
    "cap": (None, "amount", "quantile"),
    "split": ("column", "fraction", "period", "none"),
    "cv": ("folds", "rolling"),
    "refit": (False, True),
    "sample": (None, 0.8),
    "model": ("glm", "tuned_glm", "narrow_glm", "gbm", "cart", "tariff"),
    "metric": (None, "rmse"),
    "loadings": (None, "fixed", "confidence", "poisson"),
    "sharing": (None, "share", "terms"),
    "current": (None, "table"),
}
PLAIN = {name: values[0] for name, values in OPTIONS.items()}
# An option leaves its plain value this often, so that a draw has about nine that are not plain.
CHANCE_OF_OTHER = 0.45
LEVELS = {year: 1.1 ** (year - YEARS[0]) for year in YEARS}
SHOCK_YEAR = LAST_YEAR
SHOCK = -0.3
MEMBER_COLUMNS = [
    *("id", "year", "age", "born", "region", "channel", "employer", "score"),
    *("ill", "weight", "value", "set", "fold", "premium_now"),
]


@dataclass(frozen=True)
class Draw:
    """A clean book, and the options of its experiment. `money` multiplies every amount."""

    seed: int
    options: dict
    book: books.Book
    money: float = 1.0

    def __getitem__(self, name):
        return self.options[name]

    def __repr__(self):
        chosen = {name: value for name, value in self.options.items() if value != PLAIN[name]}
        return f"Draw({self.seed}, {chosen})"

    def but(self, **options):
        return dataclasses.replace(self, options=self.options | options)

    def on(self, book):
        return dataclasses.replace(self, book=book)

    @property
    def has_lines(self):
        return self["outcomes"] in ("lines", "benefit_lines", "two_files")


def draw(seed, members=500, **fixed):
    """Draw a possible experiment. The options in `fixed` are not drawn."""
    random = np.random.default_rng(seed)
    for _ in range(10_000):
        options = {name: _value(values, random) for name, values in OPTIONS.items()} | fixed
        if is_possible(Draw(seed, options, None)):
            return Draw(seed, options, books.simulate(members, random))
    raise ValueError(f"no experiment can have {fixed}")


def plain(members=500, **options):
    """Make an experiment that has these options, and no others."""
    return draw(0, members, **PLAIN | options)


def _value(values, random):
    if random.random() >= CHANCE_OF_OTHER:
        return values[0]
    return values[random.integers(1, len(values))]


def is_possible(drawn):
    needs_lines = (
        drawn["cover"] in ("spans", "snapshots")
        or drawn["unpaid"]
        or drawn["history"] in ("codes", "lag_months")
        or drawn["sharing"] == "terms"
        or drawn["loadings"] == "poisson"
    )
    # One row for several years has one age, and cannot say when an illness began.
    needs_yearly_rows = drawn["age"] != "born" or drawn["history"] == "columns"
    # Two rolling folds need three training periods.
    is_too_short = drawn["cv"] == "rolling" and drawn["split"] == "period"
    return not (
        (needs_lines and not drawn.has_lines)
        or (drawn["cover"] == "spans" and needs_yearly_rows)
        or is_too_short
    )


def observed(drawn):
    """The book as it was lived: under the drawn trend and shock, in the drawn money."""
    book = drawn.book
    if drawn["shock"]:
        book = books.under_shock(book, SHOCK_YEAR, SHOCK)
    levels = LEVELS if drawn["trend"] else dict.fromkeys(YEARS, 1.0)
    book = books.under_trend(book, {year: drawn.money * own for year, own in levels.items()})
    members = book.members
    return book.with_members(members.assign(premium_now=members["premium_now"] * drawn.money))


def experiment(drawn):
    """Write the experiment that says all that is true of the drawn book. Its tables are frames."""
    document = {"name": "laws", "seed": drawn.seed, "data": data_keys(drawn), "min_members": 3}
    document["matrix"] = {"by": ["region", "age"]}
    document["cv"] = {"folds": 2, "rolling": drawn["cv"] == "rolling"}
    document["split"] = {
        "column": {"column": "set", "test": "test"},
        "fraction": {"fraction": 0.25},
        "period": {"from_period": LAST_YEAR},
        "none": {"fraction": 0},
    }[drawn["split"]]
    document["refit"] = drawn["refit"]
    document |= {key: drawn[key] for key in ("sample", "metric") if drawn[key]}
    document |= _model_keys(drawn)
    document["premium"] = _premium_keys(drawn)
    if drawn["shock"] == "all":
        document["shock"] = {"effects": {SHOCK_YEAR: SHOCK}}
    if drawn["shock"] == "by_region":
        effects = dict.fromkeys(drawn.book.members["region"].unique(), SHOCK)
        document["shock"] = {"effects": {SHOCK_YEAR: effects}, "by": "region"}
    return document


def data_keys(drawn):
    book = observed(drawn)
    data = {"member": "id", "period": "year", "rare_level": 0.002}
    rows, data["exposure"] = _cover(drawn, book.members)
    if drawn.has_lines:
        data["claims_file"] = _claims_files(drawn, book.lines)
    else:
        rows = _with_outcomes(rows, book.lines)
        data |= _outcome_keys(drawn)
    data["path"] = rows
    if drawn["cover"] == "dates":
        data["merge_overlaps"] = True

    ages = {"numeric": "numeric", "bands": {"bands": [0, 40, 60]}, "born": {"born": "born"}}
    data["factors"] = {"age": ages[drawn["age"]], "region": "categorical", "score": "numeric"}
    data["controls"] = [name for name in [drawn["control"]] if name]
    if drawn["trend"] == "control":
        data["controls"].append("year")
    if drawn["trend"] == "index":
        data["index"] = LEVELS
    if drawn["scale"]:
        data[drawn["scale"]] = {"weight": "weight", "insured_value": "value"}[drawn["scale"]]
    if drawn["cap"]:
        data["cap"] = {"amount": 1500 * drawn.money, "quantile": {"quantile": 0.99}}[drawn["cap"]]
    if drawn["where"] == "levels":
        data["where"] = {"region": ["south", "east"]}
    if drawn["where"] == "range":
        data["where"] = {"score": {"from": 400, "below": 2500}}
    if drawn["history"]:
        data["history"] = {
            "plain": {"by_benefit": False},
            "columns": {"columns": {"ill": "categorical"}},
            "codes": {"codes": {"column": "code", "length": 3, "top": 3}},
            "lag": {"lag": {"periods": 1}},
            "lag_months": {"lag": {"months": 3}},
        }[drawn["history"]]
    return data


def _cover(drawn, members):
    """The member table in the drawn form, and its `exposure` key."""
    rows = members[MEMBER_COLUMNS]
    dates = {"start": "start", "end": "end", "inclusive": True, "cut": "year"}
    if drawn["cover"] == "months":
        return rows.assign(months=members["months"]), {"months": "months"}
    if drawn["cover"] == "dates":
        return rows.assign(start=members["start"], end=members["end"]), dates
    if drawn["cover"] == "spans":
        spans = members.groupby("id").agg(start=("start", "min"), end=("end", "max"))
        people = rows.drop_duplicates("id", keep="last").drop(columns=["year", "age"])
        study = {"since": f"{YEARS[0]}-01-01", "until": f"{members['year'].max()}-12-31"}
        return people.join(spans, on="id"), dates | study
    if drawn["cover"] == "snapshots":
        monthly = rows.loc[rows.index.repeat(members["months"])]
        month = 12 - monthly.groupby(level=0).cumcount()
        day = pd.to_datetime({"year": monthly["year"].array, "month": month.array, "day": 1})
        monthly = monthly.reset_index(drop=True).assign(month=day)
        return monthly.drop(columns="year"), {"month": "month", "cut": "year"}
    return rows.assign(years=members["years"]), "years"


def _with_outcomes(rows, lines):
    for name in BENEFITS:
        own = lines[lines["kind"] == name].groupby(["id", "year"])["amount"]
        sums = pd.DataFrame({f"{name}_count": own.size(), f"{name}_cost": own.sum()})
        rows = rows.join(sums, on=["id", "year"]).fillna(dict.fromkeys(sums, 0))
    return rows


def _outcome_keys(drawn):
    counts = [f"{name}_count" for name in BENEFITS]
    costs = [f"{name}_cost" for name in BENEFITS]
    if drawn["outcomes"] == "users":
        return {"cost": costs, "count": "users"}
    if drawn["outcomes"] == "benefits":
        pairs = zip(BENEFITS, counts, costs, strict=True)
        return {"benefits": {name: {"claims": count, "cost": cost} for name, count, cost in pairs}}
    return {"claims": counts, "cost": costs}


def _claims_files(drawn, lines):
    keys = {"cost": "amount", "date": "day"}
    lines = lines.drop(columns=["year", "luck"])
    if drawn["unpaid"]:
        # Two forms serve the laws alone. `paid_later` has the payments after `as_of` too, and
        # `settled` is an extract of the day on which all is paid.
        as_of = pd.Timestamp(drawn.book.members["year"].max(), 12, 31)
        if drawn["unpaid"] == "settled":
            as_of = lines["paid"].max()
        keys |= {"paid": "paid", "as_of": str(as_of.date())}
        is_paid = lines["paid"] <= as_of
        if drawn["unpaid"] == "left_out":
            lines = lines[is_paid]
        if drawn["unpaid"] == "pending":
            lines = lines.assign(paid=lines["paid"].where(is_paid))
    if drawn["outcomes"] == "benefit_lines":
        return keys | {"path": lines, "benefit": "kind", "id": "claim"}
    if drawn["outcomes"] == "two_files":
        lines = lines.rename(columns={"id": "person"})
        keys |= {"member": "person"}
        return [keys | {"path": own, "benefit_name": name} for name, own in lines.groupby("kind")]
    return keys | {"path": lines}


def _model_keys(drawn):
    model = {"estimator": "glm", "label": "model", "tune": False}
    if drawn["model"] == "tuned_glm":
        model |= {"tune": True, "search": {"alpha": {"low": 1e-5, "high": 1e-2, "log": True}}}
        tuning = {
            "trials": 2,
            "batch": 2,
            "sampler": {"name": "random"},
            "pruner": {"name": "none"},
        }
        return {"models": [model], "tuning": tuning}
    if drawn["model"] == "narrow_glm":
        model |= {"factors": ["age", "region", "prior_*"][: 2 + bool(drawn["history"])]}
        model |= {"params": {"alpha": 0.001}}
    if drawn["model"] in ("gbm", "cart", "tariff"):
        model["estimator"] = drawn["model"]
    return {"models": [model]}


def _premium_keys(drawn):
    premium = {"target_period": LAST_YEAR + 1}
    if drawn["split"] == "period" and drawn["refit"]:
        premium["base_period"] = LAST_YEAR
    base = LAST_YEAR - (drawn["split"] == "period" and not drawn["refit"])
    growth = 1.1 if drawn["trend"] else 1.0
    premium["severity_factors"] = {"inflation": growth ** (LAST_YEAR + 1 - base) - 1}
    if drawn["loadings"] == "fixed":
        premium |= {"frequency_factors": {"usage": 0.02}, "exposure": 2000, "margin": 0.03}
        premium |= {"commission": 0.05, "expenses": 0.1, "profit": 0.02}
    if drawn["loadings"] == "confidence":
        premium["margin"] = {"confidence": 0.9}
    if drawn["loadings"] == "poisson":
        premium["margin"] = {"confidence": 0.9, "method": "poisson"}
    if drawn["sharing"] == "share":
        premium["cost_sharing"] = 0.9
    if drawn["sharing"] == "terms":
        money = drawn.money
        premium["cost_sharing"] = {"deductible": 150 * money, "copay": 0.1, "limit": 900 * money}
    if drawn["current"] == "table":
        table = pd.DataFrame({"region": sorted(drawn.book.members["region"].unique())})
        table["charged"] = 600 * drawn.money
        premium["current"] = {"path": table, "value": "charged", "scale": 0.9}
    return premium

"""The generator: it draws a book and a value of each option, and writes their experiment."""

import dataclasses
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from laws import books
from laws.books import BENEFITS, LAST_YEAR, YEARS

LINES = ("lines", "benefit_lines", "two_files")
# The first value of each option is the plain one.
OPTIONS = {
    "cover": ("years", "months", "dates", "spans", "snapshots"),
    "outcomes": ("columns", "benefits", "users", *LINES),
    "unpaid": (None, "left_out", "pending"),
    "tables": (None, "joined", "statuses"),
    "history": (None, "plain", "columns", "codes", "groups", "code_table", "lag", "lag_months"),
    "derive": (None, "expression", "lookup", "function"),
    "age": ("numeric", "bands", "born"),
    "where": (None, "levels", "range"),
    "scale": (None, "weight", "insured_value"),
    "trend": (None, "index", "control"),
    "control": (None, "channel"),
    "shock": (None, "all", "by_region"),
    "cap": (None, "amount", "quantile"),
    "split": ("column", "fraction", "period", "none"),
    "cv": ("folds", "rolling", "repeats", "column", "group"),
    "refit": (False, True),
    "sample": (None, 0.8),
    "model": (
        *("glm", "tuned_glm", "narrow_glm", "gbm", "cart", "tariff"),
        *("limited_tariff", "experience", "outside", "column"),
    ),
    "metric": (None, "rmse", "own"),
    "segments": (False, True),
    "projection": ("factor", "rate", "estimate"),
    "loadings": (None, "fixed", "confidence", "poisson"),
    "sharing": (None, "share", "terms", "plans"),
    "current": (None, "table", "column"),
}
PLAIN = {name: values[0] for name, values in OPTIONS.items()}
# An option leaves its plain value this often, so that a draw has about ten that are not plain.
CHANCE_OF_OTHER = 0.42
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
        return self["outcomes"] in LINES


def draw(seed, members=500, **fixed):
    """Draw a possible experiment. The options in `fixed` are not drawn."""
    random = np.random.default_rng(seed)
    options = {name: _value(values, random) for name, values in OPTIONS.items()} | fixed
    return _made_possible(Draw(seed, options, books.simulate(members, random)))


def plain(members=500, **options):
    """Make an experiment that has these options, and no others."""
    return draw(0, members, **PLAIN | options)


def _value(values, random):
    if random.random() >= CHANCE_OF_OTHER:
        return values[0]
    return values[random.integers(1, len(values))]


def _made_possible(drawn):
    """Change the options that the others rule out."""
    needs_lines = (
        drawn["cover"] in ("spans", "snapshots")
        or drawn["unpaid"]
        or drawn["tables"] == "statuses"
        or drawn["history"] in ("codes", "groups", "lag_months")
        or drawn["sharing"] == "terms"
        or drawn["loadings"] == "poisson"
    )
    if needs_lines and not drawn.has_lines:
        drawn = drawn.but(outcomes=LINES[drawn.seed % len(LINES)])
    # One row for several years has no one age, and cannot say when an illness began.
    if drawn["cover"] == "spans":
        drawn = drawn.but(age="born")
    if drawn["cover"] == "spans" and drawn["history"] == "columns":
        drawn = drawn.but(history="plain")
    # Two rolling folds, an estimate of the trend, and a lag of one need three training periods.
    needs_periods = drawn["cv"] == "rolling" or drawn["projection"] == "estimate"
    needs_periods |= drawn["history"] == "lag"
    # A split by a column of members would cut through the groups.
    cuts_groups = drawn["cv"] == "group" and drawn["split"] == "column"
    if cuts_groups or (needs_periods and drawn["split"] == "period"):
        drawn = drawn.but(split="fraction")
    # A plan's amount for each claim needs a count of claims.
    if drawn["sharing"] == "plans" and drawn["outcomes"] == "users":
        drawn = drawn.but(outcomes="columns")
    return drawn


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
    document["cv"] = {
        "folds": {"folds": 2},
        "rolling": {"folds": 2, "rolling": True},
        "repeats": {"folds": 2, "repeats": 2},
        "column": {"column": "fold"},
        "group": {"folds": 2, "group": "employer"},
    }[drawn["cv"]]
    document["split"] = {
        "column": {"column": "set", "test": "test"},
        "fraction": {"fraction": 0.25},
        "period": {"from_period": LAST_YEAR},
        "none": {"fraction": 0},
    }[drawn["split"]]
    document["refit"] = drawn["refit"]
    document |= {key: drawn[key] for key in ("sample", "metric") if drawn[key]}
    if drawn["metric"] == "own":
        document["metric"] = {"function": "laws.draws:absolute_error", "better": "lower"}
    if drawn["segments"]:
        document["data"]["segments"] = ["employer", "ill"]
        document["incumbent"] = "model"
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
    if drawn["tables"] == "joined":
        people = book.members.drop_duplicates("id")[["id", "score", "born"]]
        data["path"] = rows.drop(columns=["score", "born"])
        data["join"] = [{"path": people, "key": "id", "optional": False}]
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
            "groups": {"codes": {"column": "code", "groups": _code_groups()}},
            "code_table": {"codes": _code_table(book.lines)},
            "lag": {"lag": {"periods": 1}},
            "lag_months": {"lag": {"months": 3}},
        }[drawn["history"]]
    if drawn["derive"]:
        data["derive"] = {"made": _derivation(drawn)}
        data["factors"]["made"] = "categorical" if drawn["derive"] == "lookup" else "numeric"
    return data


def _code_groups():
    table = pd.DataFrame({"prefix": ["E1", "I10", "J"], "family": ["lasting", "lasting", "cold"]})
    return {"path": table, "code": "prefix", "group": "family"}


def _code_table(lines):
    table = lines[["id", "day", "code"]].rename(columns={"id": "person"})
    return {"path": table, "column": "code", "date": "day", "member": "person", "top": 3}


def _derivation(drawn):
    if drawn["derive"] == "function":
        return {"function": "laws.draws:remainder", "columns": ["score"]}
    if drawn["derive"] == "lookup":
        keys = {"key": "employer", "value": "trade", "default": "c", "match": "exact"}
        return {"lookup": Path(__file__).with_name("trades.csv")} | keys
    return "(prior_claims > 3) + (score > 1200)" if drawn["history"] else "(score > 1200) * age"


def remainder(columns):
    return columns.iloc[:, 0].round() % 7


def absolute_error(actual, predicted, exposure):
    return np.average(np.abs(actual - predicted), weights=exposure)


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
    if drawn["tables"] == "statuses":
        denied = lines[lines["claim"] % 9 == 0].assign(status="Denied")
        lines = pd.concat([lines, denied.assign(claim=-2 - denied["claim"])], ignore_index=True)
        keys["where"] = {"status": ["Paid"]}
    if drawn["unpaid"]:
        # The form `settled` serves one law alone. It is an extract of the day when all is paid.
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
        model |= {"tune": True, "search": {"alpha": {"low": 0.1, "high": 100, "log": True}}}
        tuning = {
            "trials": 2,
            "batch": 2,
            "sampler": {"name": "random"},
            "pruner": {"name": "none"},
        }
        return {"models": [model], "tuning": tuning}
    if drawn["model"] == "narrow_glm":
        # The law of names calls a column `prior_score`, which a shorter wildcard would take in.
        model |= {"factors": ["age", "region", "prior_c*"][: 2 + bool(drawn["history"])]}
        model |= {"params": {"alpha": 0.5}}
    if drawn["model"] in ("gbm", "cart", "tariff"):
        model["estimator"] = drawn["model"]
    if drawn["model"] == "outside":
        # Its fit is exact, and the same in any currency, although the indicators are collinear.
        model |= {"estimator": "sklearn.linear_model:Ridge", "input": "numbers"}
        model |= {"params": {"solver": "svd", "alpha": 1e-6}}
        model |= {"factors": ["age", "region", "score"]}
    if drawn["model"] == "column":
        model |= {"estimator": "column", "params": {"name": "premium_now"}}
    teacher = {"estimator": "glm", "label": "teacher", "tune": False}
    if drawn["model"] == "limited_tariff":
        limits = {"max_ratio": {"age": 1.5}, "monotone": {"age": "increasing"}}
        model |= {"estimator": "tariff", "factors": ["age", "region"]}
        return {"models": [model | {"params": limits | {"teacher": "teacher"}}, teacher]}
    if drawn["model"] == "experience":
        params = {"teacher": "teacher", "group": "employer"}
        return {"models": [model | {"estimator": "experience", "params": params}, teacher]}
    return {"models": [model]}


def _premium_keys(drawn):
    premium = {"target_period": LAST_YEAR + 1}
    if drawn["split"] == "period" and drawn["refit"]:
        premium["base_period"] = LAST_YEAR
    base = LAST_YEAR - (drawn["split"] == "period" and not drawn["refit"])
    growth = 1.1 if drawn["trend"] else 1.0
    if drawn["projection"] == "factor":
        premium["severity_factors"] = {"inflation": growth ** (LAST_YEAR + 1 - base) - 1}
    if drawn["projection"] == "rate":
        premium["trend"] = {"rate": growth - 1, "std_error": 0.01, "departures": 0.02}
    if drawn["projection"] == "estimate":
        premium["trend"] = "estimate"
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
    if drawn["sharing"] == "plans":
        premium |= {"plans": _plans(drawn), "distribution": True}
    if drawn["current"] == "column":
        premium["current"] = {"column": "premium_now", "max_increase": 0.6}
    if drawn["current"] == "table":
        table = pd.DataFrame({"region": sorted(drawn.book.members["region"].unique())})
        # The terms leave the plan about a third of the cost, and the mean insured value is 1.5.
        share = 1 / 3 if drawn["sharing"] == "terms" else 1
        per_value = 1 / 1.5 if drawn["scale"] == "insured_value" else 1
        table["charged"] = 600 * drawn.money * share * per_value
        premium["current"] = {"path": table, "value": "charged", "scale": 0.9}
    return premium


def _plans(drawn):
    amounts = {"deductible": 100, "out_of_pocket": 500, "per_claim": 5}
    silver = {name: amount * drawn.money for name, amount in amounts.items()}
    silver |= {"coinsurance": 0.2, "usage": 0.95}
    layer = {"deductible": 800 * drawn.money, "limit": 5000 * drawn.money}
    if drawn["outcomes"] in ("benefits", "benefit_lines", "two_files"):
        layer["benefits"] = ["hospital"]
    return {"silver": silver, "layer": layer}

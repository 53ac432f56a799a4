"""The laws. Each says that two ways of stating one thing give one result.

A law takes the product and a draw, and raises AssertionError where it is broken. It needs no true
price, so it can be tried on any experiment.
"""

import dataclasses
import json

import numpy as np
import pandas as pd
from laws import books, draws, restating
from laws.books import LAST_YEAR, YEARS
from laws.draws import experiment
from mlflow import MlflowClient

import mlpricing

# Solvers stop near a fit's optimum, so equal problems give prices that are equal only to this.
EXACT = 1e-4
# A law that holds within sampling error allows this many standard errors. A sound product then
# breaks it once in 16,000 draws.
ERRORS = 4


def prices(product, drawn, document=None, members=None):
    """Fit, and quote next year's members."""
    document = document or experiment(drawn)
    fitted = product.fit(document)
    members = applicants(drawn) if members is None else members
    quoted = product.quote(fitted.model, members, document)
    return quoted.drop(columns=list(members)), fitted


def applicants(drawn, year=LAST_YEAR):
    """Next year's members, as far as the experiment prices their kind."""
    rows = books.renewals(draws.observed(drawn), year)[draws.MEMBER_COLUMNS]
    rows = rows.drop(columns="born")
    return rows[restating.is_priced(drawn, rows)].reset_index(drop=True)


def assert_same_prices(first, second, times=1.0):
    """Every price of `second` is `times` that of `first`."""
    columns = [name for name in first if "premium" in name]
    assert columns
    for name in columns:
        np.testing.assert_allclose(second[name], times * first[name], rtol=EXACT, err_msg=name)


def assert_same_factors(first, second, names):
    assert len(first) == len(second) > 0
    for name in names:
        if pd.api.types.is_numeric_dtype(first[name]):
            values = [own[name].to_numpy(float, na_value=np.nan) for own in (first, second)]
            np.testing.assert_allclose(*values, rtol=1e-6, err_msg=name)
        else:
            assert list(first[name].fillna("")) == list(second[name].fillna("")), name


def mean_ratio(first, second):
    return second["commercial_premium"].mean() / first["commercial_premium"].mean()


def with_history(drawn):
    return drawn if drawn["history"] else drawn.but(history="plain")


def with_lines(drawn):
    return drawn if drawn.has_lines else drawn.but(outcomes="lines")


def rows_of(fitted, year):
    """The rows of `year`, by member."""
    rows = fitted.rows[fitted.rows["period"] == str(year)]
    return rows.set_index(rows["member"].astype(int)).sort_index()


def as_of(product, drawn):
    """Training builds a period's factors as a quote does from files that end as it begins."""
    drawn = with_history(drawn)
    if drawn["model"] in ("limited_tariff", "outside", "column"):
        # These charge by no factor from history, so their quotes build none.
        drawn = drawn.but(model="glm")
    fitted = product.fit(experiment(drawn))
    trained = rows_of(fitted, LAST_YEAR)
    members = applicants(drawn, LAST_YEAR - 1).set_index("id", drop=False)
    members = members.loc[members.index.intersection(trained.index)].sort_index()
    quoted = product.quote(fitted.model, members, restating.cut_off(drawn, LAST_YEAR))
    names = [name for name in trained if name in quoted and name not in members]
    assert names
    assert_same_factors(trained.loc[members.index], quoted, names)


def no_future(product, drawn):
    """A period's factors do not depend on anything later."""
    drawn = with_history(drawn)
    changed = drawn.on(restating.with_another_year(drawn.book, LAST_YEAR))
    before, after = (product.fit(experiment(own)) for own in (drawn, changed))
    # Codes are chosen on the training rows of all periods, so only those that both have compare.
    names = [name for name in before.rows if name.startswith("prior_") and name in after.rows]
    assert names
    for year in YEARS[1:]:
        assert_same_factors(rows_of(before, year), rows_of(after, year), names)


def no_future_in_prices(product, drawn):
    """Prices as of a day are those of files that end on it, whatever came later."""
    drawn = drawn.but(shock=None, split="none", cv="folds")
    drawn = drawn.but(projection="rate") if drawn["projection"] == "estimate" else drawn
    # Two years are too few for a lag of one.
    drawn = drawn.but(history="plain") if drawn["history"] == "lag" else drawn
    # The later files cannot tell which lines were pending on that day.
    drawn = drawn.but(unpaid="left_out") if drawn["unpaid"] else drawn
    if drawn["cover"] == "spans" and drawn["current"] == "column":
        # One row for all of a member's years holds the premium of the last, which is a later fact.
        drawn = drawn.but(current=None)
    cut = restating.cut_off(drawn, LAST_YEAR)
    changed = restating.with_another_year(drawn.book, LAST_YEAR)
    data = draws.data_keys(drawn.on(changed)) | {"known_until": LAST_YEAR - 1}
    if drawn["unpaid"]:
        repaid = drawn.on(restating.with_other_payments(changed, LAST_YEAR))
        data["claims_file"] = draws.data_keys(repaid)["claims_file"]
    whole = cut | {"data": data}
    members = applicants(drawn, LAST_YEAR - 1)
    first, second = (prices(product, drawn, own, members)[0] for own in (cut, whole))
    assert_same_prices(first, second)


def subset(product, drawn):
    """`where` gives the prices of files that hold only those rows."""
    drawn = drawn if drawn["where"] else drawn.but(where="levels")
    members = drawn.book.members[restating.is_priced(drawn, drawn.book.members)]
    lines = drawn.book.lines[drawn.book.lines["id"].isin(members["id"])]
    alone = drawn.on(books.Book(members, lines)).but(where=None)
    document = experiment(drawn)
    if "shock" in document:
        document["shock"] = experiment(alone)["shock"]
    assert_same_prices(prices(product, alone)[0], prices(product, drawn, document)[0])


def pieces(product, drawn):
    """Rows give the same prices from any source, in any pieces and in any order."""
    document = experiment(drawn)
    random = np.random.default_rng(drawn.seed)
    scattered = restating.with_tables(
        document, lambda table: restating.stored(table, product.new_folder(), random)
    )
    assert_same_prices(prices(product, drawn)[0], prices(product, drawn, scattered)[0])


def names(product, drawn):
    """The names and the order of columns, levels and labels move no price."""
    if drawn["model"] == "tariff":
        # Numeric factors are banded in turn, in the order of their names. This one has only age.
        drawn = drawn.but(model="limited_tariff")
    document = experiment(drawn)
    if drawn["model"] == "gbm":
        # Factors and cells are drawn by their places, so other names act as another seed.
        document["models"][0]["params"] = {"feature_fraction": 1, "bagging_fraction": 1}
    members = restating.renamed(applicants(drawn))
    second, _ = prices(product, drawn, restating.renamed(document), members)
    second.columns = second.columns.str.replace(restating.NEW_NAMES["hospital"], "hospital")
    assert_same_prices(prices(product, drawn, document)[0], second)


def units(product, drawn):
    """Money times k gives prices times k. Months are years, and weights have no scale."""
    other = dataclasses.replace(drawn, money=1000.0)
    members = drawn.book.members
    if drawn["cover"] in ("years", "months"):
        other = other.but(cover={"years": "months", "months": "years"}[drawn["cover"]])
    first, _ = prices(product, drawn)
    assert_same_prices(first, prices(product, other)[0], times=1000.0)
    if drawn["scale"] == "weight":
        # A book that stands for more members needs less margin, so only the cost compares.
        heavier = drawn.on(drawn.book.with_members(members.assign(weight=64 * members["weight"])))
        second, _ = prices(product, heavier)
        assert_same_prices(first[["pure_premium"]], second)


def units_in_scikit_learn(product, drawn):
    """The scale of `sample_weight` moves no price."""
    rows = draws.data_keys(drawn.but(cover="years", outcomes="columns", unpaid=None))["path"]
    cost = (rows["visits_cost"] + rows["hospital_cost"]) / rows["years"]
    factors = rows[["age", "region", "score"]]
    first, second = (
        mlpricing.Glm().fit(factors, cost, sample_weight=weights).predict(factors)
        for weights in (rows["years"], rows["years"] / rows["years"].sum())
    )
    np.testing.assert_allclose(second, first, rtol=EXACT)


def undone(product, drawn):
    """A trend or a shock that the experiment states leaves next year's prices as they would be."""
    drawn = drawn if drawn["trend"] or drawn["shock"] else drawn.but(trend="index")
    clean = drawn.but(trend=None, shock=None)
    document = experiment(clean)
    document["data"]["controls"] = experiment(drawn)["data"]["controls"]
    growth = 1.1 ** (LAST_YEAR + 1 - YEARS[0]) if drawn["trend"] else 1.0
    first, _ = prices(product, clean, document)
    second, _ = prices(product, drawn)
    ratio = second["projected_premium"].mean() / first["projected_premium"].mean() / growth
    # The two books share their claims. They differ by those that the shock took, if there is one.
    lines = drawn.book.lines.merge(applicants(drawn)[["id"]]).query("year == @draws.SHOCK_YEAR")
    amounts = lines["amount"] * bool(drawn["shock"])
    lost = -draws.SHOCK / (1 + draws.SHOCK)
    error = np.sqrt(lost * (amounts**2).sum() / (0.75 * (drawn["sample"] or 1)))
    # Bins, leaves and a cap in money fall otherwise on other amounts.
    allowed = 0.02 + ERRORS * error / lines["amount"].sum()
    assert abs(ratio - 1) <= allowed, f"prices are {ratio:.3f} of the clean ones"


def settled(product, drawn):
    """Claims that are partly unpaid give the prices of all of them, within the stated error."""
    drawn = with_lines(drawn if drawn["unpaid"] else drawn.but(unpaid="left_out"))
    drawn = drawn.but(loadings=None)
    partly, fitted = prices(product, drawn)
    wholly, _ = prices(product, drawn.but(unpaid="settled"))
    error = fitted.risk.get("completion_std_dev", 0) / fitted.risk["expected_cost"]
    ratio = mean_ratio(wholly, partly)
    # The stated error is of the total. Who had the unpaid claims moves the mean of a mix a little.
    assert abs(ratio - 1) <= 0.01 + ERRORS * error, f"{ratio:.3f}, with an error of {error:.3f}"


def one_stray_row(product, drawn):
    """One odd row moves prices by no more than it can explain, or a warning names it."""
    drawn = drawn.but(loadings=None, sharing=None)
    first, _ = prices(product, drawn)
    book, stray = restating.with_stray_claim(drawn)
    second, after = prices(product, drawn.on(book))
    if any(f"{stray['amount']:,.0f}" in text for text in after.warnings):
        return
    ratio = mean_ratio(first, second)
    # One year of some members may set the level, and a weight may count the row three times.
    assert abs(ratio - 1) <= 0.01 + 6 * restating.STRAY_SHARE, f"prices move to {ratio:.3f}"


def one_figure(product, drawn):
    """A total is the same in the risk figures, the comparison, MLflow and a sum of quotes."""
    drawn = drawn.but(loadings="confidence", sample=None, split="none", cover="years")
    document = experiment(drawn)
    result = product.run(document, product.new_folder() / "out")
    folder = result.folder / "models" / "model"
    risk = json.loads((folder / "risk.json").read_text())

    rows = draws.observed(drawn).members.query("year == @LAST_YEAR")
    rows = rows[restating.is_priced(drawn, rows)]
    quoted = product.quote(folder, rows.drop(columns=["born", "start", "end"]), document)
    exposure = rows["years"] * (rows["weight"] if drawn["scale"] == "weight" else 1)
    total = (quoted["projected_premium"] * exposure).sum()
    np.testing.assert_allclose(risk["exposure"], exposure.sum(), rtol=EXACT)
    np.testing.assert_allclose(risk["expected_cost"], total, rtol=EXACT)
    if drawn["current"] and drawn["scale"] != "insured_value":
        cells = pd.read_csv(folder / "comparison.csv")
        charged = (cells["commercial_premium"] * cells["exposure"]).sum()
        np.testing.assert_allclose(charged, quoted["commercial_premium"] @ exposure, rtol=EXACT)

    written = pd.read_csv(result.folder / "leaderboard.csv").set_index("model").loc["model"]
    logged = MlflowClient(result.tracking_uri).get_run(written["run_id"]).data.metrics
    shared = [name for name in logged if name in written and name != "fit_seconds"]
    assert "cv_premium_deviance" in shared
    for name in shared:
        np.testing.assert_allclose(logged[name], written[name], rtol=1e-6, err_msg=name)


def afresh(product, drawn, change=None):
    """A continued run equals a new one, also after an input was changed. Or it is refused."""
    folder = product.new_folder()
    document = restating.with_own_code(experiment(drawn.but(model="tuned_glm")), folder)
    document["tuning"] |= {"storage": f"sqlite:///{folder}/studies.db", "study": "laws"}
    with restating.own_code(folder, power=1):
        product.run(document, folder / "first")
    change = change or ("nothing", "code", "rows")[drawn.seed % 3]
    if change == "rows":
        changed = drawn.on(restating.with_another_year(drawn.book, LAST_YEAR - 1))
        document["data"] = experiment(changed)["data"]
    document["tuning"]["trials"] = 4
    new = document | {"tuning": document["tuning"] | {"storage": None, "study": None}}
    with restating.own_code(folder, power=0.5 if change == "code" else 1):
        try:
            continued = product.run(document, folder / "first", resume=True)
        except mlpricing.InputError:
            assert change != "nothing", "a run with the same inputs was refused"
            return
        fresh = product.run(new, folder / "second")
    np.testing.assert_allclose(continued.trials["value"], fresh.trials["value"], rtol=1e-9)
    boards = [own.leaderboard.set_index("model")["cv_rmse"] for own in (continued, fresh)]
    pd.testing.assert_series_equal(*boards, rtol=1e-9)


LAWS = (
    as_of,
    no_future,
    no_future_in_prices,
    subset,
    pieces,
    names,
    units,
    undone,
    settled,
    one_stray_row,
    one_figure,
    afresh,
)

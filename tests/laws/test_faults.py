"""Each law on the options that once broke it, and on a planted fault that it must find."""

import copy
import functools

import pytest
from laws import draws, restating, statements
from laws.product import Product

UNPAID = {"outcomes": "lines", "unpaid": "left_out"}
KNOWN = {
    "history_pending_lines": (statements.as_of, {"outcomes": "lines", "unpaid": "pending"}),
    "history_column_of_cut_row": (
        statements.no_future,
        {"outcomes": "lines", "cover": "spans", "age": "born", "history": "columns"},
    ),
    "completion_where_speed": (statements.subset, UNPAID),
    "own_column_named_prior": (statements.names, {}),
    "weight_scale_moves_glm": (statements.units_in_scikit_learn, {}),
    "history_after_shock": (statements.undone, {"shock": "all", "history": "plain"}),
    "history_trend_twice": (
        statements.undone,
        {"trend": "control", "history": "plain", "outcomes": "users"},
    ),
    "cost_sharing_unpaid_claims": (statements.settled, UNPAID | {"sharing": "terms"}),
    "one_late_large_payment": (statements.one_stray_row, UNPAID),
    "study_outlives_edited_code": (functools.partial(statements.afresh, change="code"), {}),
}


@pytest.mark.parametrize("case", KNOWN)
def test_the_law_holds_on_the_options_that_broke_it(case, tmp_path):
    law, options = KNOWN[case]
    law(Product(tmp_path), draws.plain(members=2000).but(**options))


class Misreading(Product):
    """The product, with a fault that changes each experiment's `data` before it is fitted."""

    def __init__(self, folder, fault):
        super().__init__(folder)
        self.fault = fault

    def fit(self, document):
        document = restating.with_tables(document, copy.copy)
        self.fault(document["data"])
        return super().fit(document)


def ignores_the_last_known_day(data):
    data.pop("known_until", None)


def ignores_where(data):
    data.pop("where", None)


def reads_the_first_file_alone(data):
    if isinstance(data["path"], list):
        data["path"] = data["path"][0]


def skips_a_factor_by_its_name(data):
    data["factors"].pop("prior_score", None)


def caps_at_a_fixed_amount(data):
    data["cap"] = 1500


def ignores_the_index(data):
    data.pop("index", None)


def completes_nothing(data):
    del data["claims_file"]["paid"], data["claims_file"]["as_of"]


def counts_a_stray_claim_thirty_times(data):
    lines = data["claims_file"]["path"]
    lines.loc[lines["claim"] < 0, "amount"] *= 30


def knows_claims_before_they_are_paid(data):
    lines = data["claims_file"]["path"]
    lines["paid"] = lines["day"]


def takes_the_latest_illness_for_every_year(data):
    data["path"]["ill"] = data["path"].groupby("id")["ill"].transform("last")


@pytest.mark.parametrize(
    ("law", "options", "fault"),
    [
        (statements.as_of, UNPAID, knows_claims_before_they_are_paid),
        (statements.no_future, {"history": "columns"}, takes_the_latest_illness_for_every_year),
        (statements.no_future_in_prices, {}, ignores_the_last_known_day),
        (statements.subset, {}, ignores_where),
        (statements.pieces, {}, reads_the_first_file_alone),
        (statements.names, {}, skips_a_factor_by_its_name),
        (statements.units, {}, caps_at_a_fixed_amount),
        (statements.undone, {}, ignores_the_index),
        (statements.settled, UNPAID, completes_nothing),
        (statements.one_stray_row, {"outcomes": "lines"}, counts_a_stray_claim_thirty_times),
    ],
)
def test_the_law_finds_a_fault_in_reading(law, options, fault, tmp_path):
    with pytest.raises(AssertionError):
        law(Misreading(tmp_path, fault), draws.plain(**options))


def test_one_figure_finds_quotes_that_are_a_thousandth_too_dear(tmp_path):
    class Overcharging(Product):
        def quote(self, *arguments):
            quoted = super().quote(*arguments)
            return quoted.assign(projected_premium=1.001 * quoted["projected_premium"])

    with pytest.raises(AssertionError, match="Not equal"):
        statements.one_figure(Overcharging(tmp_path), draws.plain())


def test_afresh_finds_a_run_that_gives_its_old_result(tmp_path):
    class Stale(Product):
        def run(self, document, out, resume=False):
            self.last = self.last if resume else super().run(document, out)
            return self.last

    with pytest.raises(AssertionError, match="Not equal"):
        statements.afresh(Stale(tmp_path), draws.plain(), change="rows")

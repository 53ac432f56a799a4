"""The laws on three public books, as far as each book has what a law restates.

A few thousand members of each book are enough, and keep the tests quick.
"""

import dataclasses
import functools
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
import yaml
from laws import restating
from laws.product import Product
from laws.statements import assert_same_factors, assert_same_prices


@dataclass(frozen=True)
class PublicBook:
    """`data` names `members` and `lines`. `half` is a column and levels that whole members keep."""

    data: dict
    members: pd.DataFrame
    money: list
    half: tuple
    lines: pd.DataFrame | None = None

    def but(self, change=lambda table: table, **keys):
        """The book with `change` made to each table, and with other keys."""
        lines = None if self.lines is None else change(self.lines)
        return dataclasses.replace(
            self, data=self.data | keys, members=change(self.members), lines=lines
        )

    def scaled(self, times):
        """The book with each row's money multiplied by `times(table)`."""

        def change(table):
            return table.assign(**{n: table[n] * times(table) for n in self.money if n in table})

        return self.but(change)

    @property
    def experiment(self):
        data = self.data | {"path": self.members}
        if self.lines is not None:
            data["claims_file"] = data["claims_file"] | {"path": self.lines}
        model = {"estimator": "glm", "label": "model", "tune": False}
        keys = {"models": [model], "cv": {"folds": 2}, "premium": {"margin": {"confidence": 0.9}}}
        return {"name": "laws", "data": data} | keys

    @property
    def last_year(self):
        return self.members["year"].max()

    def applicants(self, year=None):
        """A few of the members of `year`, by default the last, as they ask for the next one."""
        rows = self.members
        if "year" in rows:
            year = year or self.last_year
            rows = rows[rows["year"] == year].assign(year=year + 1)
        return rows.head(500).reset_index(drop=True)


@functools.cache
def public_book(shared, name):
    data = yaml.safe_load((shared / f"experiments/{name}.yaml").read_text())["data"]

    def read(path):
        return pd.read_csv(shared / "experiments" / path, low_memory=False)

    if name == "randhie_outpatient":
        members = read(data["path"]).query("site <= 2")
        men = members.groupby("zper")["female"].transform("max") == 0
        members = members.assign(is_man=men.astype(int))
        return PublicBook(data | {"history": True}, members, ["outpdol"], ("is_man", [1]))
    if name == "medicare":
        years = [read(path).assign(year=year) for year, path in data["path"].items()]
        members = pd.concat(years, ignore_index=True)
        members = members[members["DESYNPUF_ID"].str[-1] == "0"]
        members["age"] = members["year"] - members["BENE_BIRTH_DT"] // 10_000
        data["factors"]["age"] = "numeric"
        del data["where"]
        return PublicBook(data, members, data["cost"], ("BENE_SEX_IDENT_CD", [2]))
    members = read(data["path"]).head(12_000)
    lines = read(data["claims_file"]["path"]).merge(members[data["member"]])
    data |= {"max_set_aside": 0.2}
    return PublicBook(data, members, ["claim_amount"], ("vh_fuel", ["Diesel"]), lines)


def prices(product, book, members=None, experiment=None):
    experiment = experiment or book.experiment
    members = book.applicants() if members is None else members
    quoted = product.quote(product.fit(experiment).model, members, experiment)
    return quoted.drop(columns=list(members))


@pytest.fixture(scope="module")
def product(tmp_path_factory):
    return Product(tmp_path_factory.mktemp("laws"))


@pytest.fixture(scope="module", params=["randhie_outpatient", "medicare", "pg17"])
def book(shared, request):
    return public_book(shared, request.param)


@pytest.fixture(scope="module")
def plain(product, book):
    return prices(product, book)


@pytest.fixture(scope="module", params=["randhie_outpatient", "medicare"])
def years(shared, request):
    return public_book(shared, request.param)


def test_pieces(product, book, plain):
    random = np.random.default_rng(1)
    scattered = restating.with_tables(
        book.experiment, lambda table: restating.stored(table, product.new_folder(), random)
    )
    assert_same_prices(plain, prices(product, book, experiment=scattered))


def test_names(product, book, plain):
    names = {name: f"prior_{9 - place}" for place, name in enumerate(book.data["factors"])}
    factors = {names[name]: kind for name, kind in reversed(book.data["factors"].items())}
    other = book.but(lambda rows: rows[rows.columns[::-1]].rename(columns=names), factors=factors)
    assert_same_prices(plain, prices(product, other))


def test_units(product, book, plain):
    assert_same_prices(plain, prices(product, book.scaled(lambda _: 1000)), times=1000)


def test_subset(product, book):
    column, levels = book.half
    kept = book.members[book.members[column].isin(levels)]
    ids = np.atleast_1d(book.data["member"]).tolist()
    alone = book.but(lambda table: table.merge(kept[ids].drop_duplicates()))
    chosen = book.but(where={column: levels})
    assert_same_prices(prices(product, alone), prices(product, chosen, alone.applicants()))


def test_one_stray_row(product, book, plain):
    table = (book.members if book.lines is None else book.lines).copy()
    total = table[book.money].sum().sum()
    table.loc[table[book.money[0]].gt(0).idxmax(), book.money[0]] += round(0.01 * total)
    other = dataclasses.replace(book, **{"members" if book.lines is None else "lines": table})
    ratio = prices(product, other)["pure_premium"].mean() / plain["pure_premium"].mean()
    assert abs(ratio - 1) < 0.07


def test_as_of(product, years):
    fitted = product.fit(years.experiment)
    member = years.data["member"]
    trained = fitted.rows[fitted.rows["period"] == str(years.last_year)].set_index("member")
    members = years.members[years.members["year"] == years.last_year]
    members = members[members[member].astype(str).isin(trained.index)]
    cut = years.but(lambda table: table[table["year"] < years.last_year])
    quoted = product.quote(fitted.model, members, cut.experiment)
    names = [name for name in trained if name in quoted and name not in members]
    assert names
    assert_same_factors(trained.loc[members[member].astype(str)], quoted, names)


def test_no_future(product, years):
    changed = years.scaled(lambda table: np.where(table["year"] == years.last_year, 3, 1))
    before, after = (
        product.fit(own.experiment).rows.sort_values(["member", "period"])
        for own in (years, changed)
    )
    assert_same_factors(before, after, [name for name in before if name.startswith("prior_")])


def test_undone(product, years):
    levels = {int(year): 1.1 ** (year - years.last_year) for year in years.members["year"].unique()}
    trended = years.scaled(lambda table: table["year"].map(levels)).but(index=levels)
    assert_same_prices(prices(product, years), prices(product, trended))

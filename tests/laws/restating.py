"""Other ways to state a draw: cut off, stored elsewhere, renamed, or changed in one respect."""

import contextlib
import importlib
import re
import sqlite3
import sys

import pandas as pd
import polars
from laws import books, draws
from laws.books import LAST_DAY, YEARS

# The new names sort otherwise, and some look like the product's own.
NEW_NAMES = {
    "score": "prior_score",
    "region": "Area of cover",
    "id": "key",
    "amount": "cost",
    "channel": "select",
    "north": "zuid",
    "south": "Nörd",
    "east": "7",
    "broker": "x",
    "hospital": "ward",
    "model": "best one",
}
# A table of rates or of codes is shorter than this, and is kept as one file.
SMALL_TABLE = 100
# The stray claim is this share of all cost.
STRAY_SHARE = 0.01
OWN_CODE = """import numpy as np

from mlpricing import PricingEstimator


class Shrunk(PricingEstimator):
    def __init__(self, alpha=0.001):
        self.alpha = alpha

    def learn(self, sample):
        self.middle_ = float(np.median(sample.codes[:, 0]))
        level = self._level(sample.codes)
        prior = 1000 * self.alpha
        exposure = np.bincount(level, sample["exposure"], 2) + prior + 1
        self.frequency_ = (np.bincount(level, sample["claims"], 2) + 1) / exposure

    def estimate(self, codes):
        return self.frequency_[self._level(codes)] ** {power}, 1.0

    def _level(self, codes):
        return (codes[:, 0] > self.middle_).astype(int)
"""


def is_priced(drawn, members):
    """Whether the drawn `where` keeps each row."""
    if drawn["where"] == "levels":
        return members["region"] != "north"
    if drawn["where"] == "range":
        return members["score"].between(400, 2500, inclusive="left")
    return pd.Series(True, members.index)


def cut_off(drawn, year):
    """The experiment on files as they stood when `year` began."""
    book = drawn.book
    lines = book.lines[book.lines["year"] < year]
    earlier = drawn.on(books.Book(book.members[book.members["year"] < year], lines))
    document = draws.experiment(earlier)
    document.pop("shock", None)
    document["split"] = {"fraction": 0}
    document["premium"] |= {"target_period": year, "base_period": None}
    return document


def with_another_year(book, year):
    """The book with other claims and illnesses from `year` on, and other payments since."""
    lines = book.lines
    is_later = lines["year"] >= year
    lines = lines.assign(amount=lines["amount"].where(~is_later, 2 * lines["amount"] + 5))
    lines = lines[~is_later | (lines["claim"] % 7 > 0)]
    ill = book.members["ill"].where(book.members["year"] < year, "yes")
    return books.Book(book.members.assign(ill=ill), lines)


def with_other_payments(book, year):
    """The book with all that is paid from `year` on changed or removed."""
    lines = book.lines
    is_later = lines["paid"].dt.year >= year
    lines = lines.assign(amount=lines["amount"].where(~is_later, 3 * lines["amount"]))
    return book.with_lines(lines[~is_later | (lines["claim"] % 2 > 0)])


def with_stray_claim(drawn):
    """The book with one large claim of its first month, paid in its last, and that claim."""
    members, lines = drawn.book.members, drawn.book.lines
    priced = members[is_priced(drawn, members)]
    member = priced.query("start == @pd.Timestamp(@YEARS[0], 1, 1) and set == 'train'").iloc[0]
    amount = STRAY_SHARE * lines.loc[lines["id"].isin(priced["id"]), "amount"].sum()
    stray = lines.iloc[[0]].assign(id=member["id"], year=YEARS[0], amount=round(amount))
    stray = stray.assign(
        day=member["start"], paid=LAST_DAY - pd.Timedelta(days=50), claim=-1, luck=1.0
    )
    return drawn.book.with_lines(pd.concat([lines, stray], ignore_index=True)), stray.iloc[0]


def with_tables(value, change):
    """A copy of a document in which `change` has replaced each table."""
    if isinstance(value, pd.DataFrame):
        return change(value)
    if isinstance(value, dict):
        return {key: with_tables(own, change) for key, own in value.items()}
    if isinstance(value, list):
        return [with_tables(own, change) for own in value]
    return value


def stored(table, folder, random):
    """Store the table's rows in a drawn order and form, and return what names them."""
    table = table.sample(frac=1, random_state=random)
    form = random.choice(["csv", "parquet", "semicolons", "polars", "sqlite"])
    if len(table) < SMALL_TABLE:
        table.to_csv(folder / "table.csv", index=False)
        return str(folder / "table.csv")
    if form == "polars":
        return polars.from_pandas(table)
    if form == "sqlite":
        with contextlib.closing(sqlite3.connect(folder / "book.db")) as database:
            table.to_sql("rows", database, index=False)
        return {"database": f"sqlite:///{folder}/book.db", "table": "rows"}
    paths = []
    for place in range(2):
        piece = table.iloc[place::2]
        path = folder / f"piece_{'ab'[place]}.{'parquet' if form == 'parquet' else 'csv'}"
        if form == "parquet":
            piece.to_parquet(path, index=False)
        else:
            piece.to_csv(path, index=False, sep=";" if form == "semicolons" else ",")
        paths.append(str(path))
    return paths


def renamed(value):
    """A document or a table with other names, and its columns and factors in another order."""
    if isinstance(value, pd.DataFrame):
        table = value[value.columns[::-1]].rename(columns=NEW_NAMES)
        texts = table.select_dtypes("str")
        return table.assign(**{name: texts[name].replace(NEW_NAMES) for name in texts})
    if isinstance(value, dict):
        return {_key(key): renamed(own) for key, own in reversed(value.items())}
    if isinstance(value, list):
        return [renamed(own) for own in value]
    if isinstance(value, str) and not re.fullmatch(r"[\w.]+:\w+", value):
        return re.sub(r"\w+", lambda word: NEW_NAMES.get(word[0], word[0]), value)
    return value


def _key(key):
    """`id` is also a key of the schema."""
    return key if key == "id" else NEW_NAMES.get(key, key)


def with_own_code(document, folder):
    """The experiment with a further model, whose code `own_code` writes."""
    own = {"estimator": f"{_module(folder)}:Shrunk", "search": document["models"][0]["search"]}
    return document | {"models": [*document["models"], own]}


@contextlib.contextmanager
def own_code(folder, power):
    """Write the user's module, and import it anew as a new process would."""
    (folder / f"{_module(folder)}.py").write_text(OWN_CODE.format(power=power))
    sys.path.insert(0, str(folder))
    importlib.invalidate_caches()
    try:
        yield
    finally:
        sys.path.remove(str(folder))
        sys.modules.pop(_module(folder), None)


def _module(folder):
    return f"own_{folder.name}"

import pandas as pd
import pytest

from mlpricing.config.data import DataSection
from mlpricing.data.accounting.portfolio import load_portfolio
from mlpricing.data.database import connect


class Loaded:
    def __init__(self, data, **further):
        self.data, self.connection = data, connect(threads=1)
        self.portfolio = load_portfolio(self.connection, data, **further)
        self.summary = self.portfolio.summary.as_dict()
        self.problems = {problem.name: problem for problem in self.portfolio.summary.problems}
        rows = self.connection.sql(f"FROM {self.portfolio.rows} ORDER BY row_id, period").df()
        self.rows = rows.rename(
            columns={alias: name for name, alias in self.portfolio.columns.items()}
        )

    def aside(self, total):
        return {reason: totals[total] for reason, totals in self.summary["set_aside"].items()}

    def table(self, name):
        return self.connection.sql(f"FROM {getattr(self.portfolio, name)} ORDER BY ALL").df()

    @property
    def warned(self):
        return {name: each.advice for name, each in self.problems.items() if each.warns}

    def found(self, name):
        problem = self.problems[name]
        return problem.count, problem.cost, [int(each.split()[-1]) for each in problem.examples]


@pytest.fixture
def load(tmp_path):
    """Tables are written one line a word, so that row n of a file is its nth word.

    A table may also be a DataFrame, or a dict with one table for each period.
    """

    def write(name, words):
        if isinstance(words, dict):
            return {
                period: write(f"{i}{name}", each) for i, (period, each) in enumerate(words.items())
            }
        if isinstance(words, pd.DataFrame):
            words.to_csv(tmp_path / name, index=False)
        else:
            (tmp_path / name).write_text("\n".join(words.split()) + "\n")
        return tmp_path / name

    def load(members, *claims, lines=None, further=None, **keys):
        keys = {"path": write("members.csv", members), "factors": {"x": "categorical"}, **keys}
        if claims:
            keys["claims_file"] = [
                {"path": write(f"claims{i}.csv", words), "cost": "paid", **(lines or {})}
                for i, words in enumerate(claims)
            ]
            keys = {"member": "id", "exposure": 1, **keys}
        return Loaded(DataSection(**keys), **(further or {}))

    return load


@pytest.fixture
def load_data():
    return Loaded

import json

import numpy as np
import pandas as pd
import pytest

from mlpricing.config.loading import load_experiment
from mlpricing.data.database import connect
from mlpricing.data.training.history import QuotedHistory
from mlpricing.data.training.loading import read_portfolio
from mlpricing.data.training.prepare import prepare


@pytest.fixture(scope="session")
def settings():
    """Makes an experiment on the columns `member`, `year` and `sex`, with these keys of `data`."""

    def make(members, top=None, **keys):
        data = {"member": "member", "period": "year", "factors": {"sex": "categorical"}} | keys
        experiment = {"name": "plan", "data": data, "split": {"fraction": 0}} | (top or {})
        return load_experiment(experiment, data=members)

    return make


@pytest.fixture(scope="session")
def prepared(settings):
    def make(members, top=None, **keys):
        experiment, connection = settings(members, top, **keys), connect(threads=1)
        portfolio = read_portfolio(connection, experiment.data, experiment.split.column)
        return prepare(connection, experiment, portfolio)

    return make


@pytest.fixture
def claims_file(tmp_path):
    """Writes claim lines, and gives the key that reads them."""

    def write(lines, **keys):
        path = tmp_path / f"claims_{len(list(tmp_path.iterdir()))}.parquet"
        lines.to_parquet(path)
        return {"path": str(path), "cost": "cost"} | keys

    return write


@pytest.fixture
def taylor_ashe():
    """Taylor and Ashe's (1983) payments, the example of Mack (1993)."""
    return [
        [357848, 766940, 610542, 482940, 527326, 574398, 146342, 139950, 227229, 67948],
        [352118, 884021, 933894, 1183289, 445745, 320996, 527804, 266172, 425046],
        [290507, 1001799, 926219, 1016654, 750816, 146923, 495992, 280405],
        [310608, 1108250, 776189, 1562400, 272482, 352053, 206286],
        [443160, 693190, 991983, 769488, 504851, 470639],
        [396132, 937085, 847498, 805037, 705960],
        [440832, 847631, 1131398, 1063269],
        [359480, 1061648, 1443370],
        [376686, 986608],
        [344014],
    ]


@pytest.fixture(scope="session")
def plan():
    """Simulates members with a lasting risk, a tenth of them new each year, and their claims."""

    def simulate(members=2000, years=(2022, 2023, 2024), trend=0.0, shock=None):
        chance = np.random.default_rng(5)
        people = pd.DataFrame({"member": range(members), "risk": chance.gamma(1.2, 4, members)})
        people["sex"] = chance.choice(["F", "M"], members)
        rows, lines = [], []
        for place, year in enumerate(years):
            size = 80 * (1 + trend) ** place
            own = people.assign(year=year, true=people["risk"] * size)
            counts = chance.poisson(own["risk"] * (1 + (shock or {}).get(year, 0)))
            claims = own.loc[own.index.repeat(counts), ["member", "year", "sex"]]
            days = pd.date_range(f"{year}-01-01", f"{year}-12-31")
            claims["date"] = chance.choice(days, len(claims))
            wait = pd.to_timedelta(chance.geometric(1 / 45, len(claims)) - 1, "D")
            claims["paid"] = claims["date"] + wait
            claims["cost"] = chance.gamma(3, size / 3, len(claims)).round(2) + 0.01
            cost = claims["cost"].groupby(level=0).sum()
            rows.append(own.assign(claims=counts, cost=cost).fillna(0))
            lines.append(claims)
            new = chance.random(members) < 0.1
            people.loc[new, "member"] += members
            people.loc[new, "risk"] = chance.gamma(1.2, 4, new.sum())
        return pd.concat(rows, ignore_index=True), pd.concat(lines, ignore_index=True)

    return simulate


@pytest.fixture(scope="session")
def factors_of():
    """Gives the rows' factors from history, by member and period."""

    def fetch(rows):
        columns = [f'{sql} AS "{name}"' for name, sql in rows.columns.items() if name != "sex"]
        query = f"SELECT DISTINCT member, period, {', '.join(columns)} FROM {rows.source}"
        return rows.connection.execute(query).df().set_index(["member", "period"]).sort_index()

    return fetch


@pytest.fixture(scope="session")
def quoted():
    """Gives the history that a model of the rows `ready` takes from an experiment's files."""

    def quote(ready, experiment, members, period=None):
        saved = json.loads(json.dumps(ready.history_settings))
        history = QuotedHistory(
            connect(threads=1), experiment.data, ready.applied.history, saved, experiment.shock
        )
        given = [str(member) for member in members], [period] * len(members)
        return pd.DataFrame(history.factors(dict(zip(history.columns, given, strict=True))))

    return quote

import pytest

from mlpricing.config.loading import load_experiment
from mlpricing.data.database import connect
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

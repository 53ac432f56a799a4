import runpy
import shutil

import pandas as pd
import pytest

from mlpricing.config.loading import load_experiment
from mlpricing.data.accounting.portfolio import load_portfolio
from mlpricing.data.database import connect
from mlpricing.data.training.prepare import prepare
from mlpricing.tasks.experiments.pricing.premium_terms import read_terms


def test_the_committed_data_is_what_its_script_writes(root, tmp_path):
    source = root / "experiments" / "capitation"
    for name in ("simulate.py", "published_premiums.csv"):
        shutil.copy(source / name, tmp_path)
    runpy.run_path(str(tmp_path / "simulate.py"), run_name="__main__")
    for path in source.glob("*.csv"):
        pd.testing.assert_frame_equal(pd.read_csv(tmp_path / path.name), pd.read_csv(path))


def test_the_tariff_and_the_forecasts_cover_all_56_cells(root):
    experiment = load_experiment(root / "experiments" / "capitation.yaml")
    with connect() as connection:
        prepared = prepare(connection, experiment, load_portfolio(connection, experiment.data))
        basis = read_terms(experiment, prepared)
    published = pd.read_csv(root / "experiments" / "capitation" / "published_premiums.csv")
    assert len(published) == len(basis.exposure_series[1].row_of) == 56
    in_force = basis.tariff.premium * basis.tariff.scale
    assert in_force == pytest.approx(published["regulator_premium"].to_numpy(), abs=1)

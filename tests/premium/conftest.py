import warnings
from contextlib import closing
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from mlpricing.config.loading import load_experiment
from mlpricing.errors import PricingWarning
from mlpricing.evaluation.workers.executor import LocalExecutor
from mlpricing.tasks import forecast, pricing
from mlpricing.tasks.base import Linked, Workspace


@pytest.fixture(scope="session")
def plan():
    """Makes simulated rows, one for each member and period, with persistent differences."""

    def make(periods, members=1500, years=1.0, frailty=5.0, seed=0, level=lambda rows: 1.0):
        random = np.random.default_rng(seed)
        rows = pd.DataFrame({"id": np.arange(members), "age": np.resize([30, 60], members)})
        rows["channel"] = np.where(rows["id"] % 5 < 2, "broker", "direct")
        rows["frailty"] = random.gamma(frailty, 1 / frailty, members)
        rows = rows.merge(pd.DataFrame({"period": periods}), how="cross").assign(years=years)
        rate = np.where(rows["age"] < 50, 4, 8) * rows["frailty"] * rows["years"] * level(rows)
        rows["visits"] = random.poisson(rate)
        return rows.assign(paid=random.gamma(2.0 * rows["visits"], 50).round(2))

    return make


@pytest.fixture(scope="session")
def document():
    def make(rows, data=None, **keys):
        source = {"path": rows, "member": "id", "period": "period", "exposure": "years"}
        source |= {"claims": "visits", "cost": "paid", "factors": {"age": {"bands": [0, 50]}}}
        source = {key: value for key, value in (source | (data or {})).items() if value is not None}
        models = [{"estimator": "glm", "tune": False, "params": {"alpha": 0}}]
        fixed = {"name": "plan", "models": models, "cv": {"folds": 2}, "split": {"fraction": 0}}
        return fixed | {"data": source} | keys

    return make


@pytest.fixture
def price(document, tmp_path):
    """Takes an experiment through its steps. Only with `write` does it write files and a report."""

    def run(rows, data=None, write=False, **keys):
        experiment, links = load_experiment(document(rows, data, **keys)), {}
        workspace = Workspace(tmp_path, LocalExecutor(1), links=links)
        with closing(workspace.portfolios), warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", PricingWarning)
            inputs = pricing.read(experiment, workspace)
            for path in experiment.links:
                linked, inner = (
                    load_experiment(path),
                    Workspace(tmp_path / "linked", LocalExecutor(1)),
                )
                findings = forecast.fit(forecast.read(linked, inner), inner)
                links[path] = Linked(linked, findings, inner.folder)
            fitted = pricing.fit(inputs, workspace)
            findings = pricing.write(fitted, workspace) if write else None
        glm = fitted.result("glm")
        return SimpleNamespace(
            model=glm.model,
            assumptions=glm.with_loadings.assumptions,
            risk=glm.files.get("risk.json"),
            tables=glm.files,
            metrics=glm.with_loadings.metrics,
            fitted=fitted,
            period=fitted.inputs.training.period,
            scores=fitted.ranking.tested.scores.get("glm"),
            problems={each.name for each in fitted.inputs.prepared.portfolio.summary.problems},
            said=[str(each.message) for each in caught if each.category is PricingWarning],
            findings=findings,
        )

    return run

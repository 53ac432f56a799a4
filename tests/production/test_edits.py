"""What people do by hand in MLflow, on SQLite and on a team's server. The data is simulated."""

import json
import multiprocessing
import os
import subprocess
import sys

import pytest
from mlflow import MlflowClient

import mlpricing
from mlpricing.errors import InputError, PricingWarning, RunError
from mlpricing.production.gate import Verdict

pytestmark = pytest.mark.filterwarnings("ignore:.*outside the training range")

NAME = "edited"
PRODUCTION = f"models:/{NAME}@production"


@pytest.fixture(scope="module")
def runs(either_store, simulate, describe, tmp_path_factory):
    """Two runs on the same folds. The second has one factor more, and a loading."""
    folder = tmp_path_factory.mktemp("edited")
    simulate(3000).to_csv(folder / "members.csv", index=False)
    keys = {"name": NAME, "models": [{"estimator": "glm", "tune": False}], "cv": {"folds": 2}}
    fewer = {"factors": {"region": "categorical", "sex": "categorical"}}
    return [
        mlpricing.run(
            describe(str(folder / "members.csv"), data, **keys, **more), folder / out, workers=1
        )
        for out, data, more in (
            ("first", fewer, {}),
            ("second", None, {"premium": {"profit": 0.01}}),
        )
    ]


@pytest.fixture
def client(runs):
    """Afterwards no model is registered, and every run is back."""
    uri = os.environ["MLFLOW_TRACKING_URI"]
    client = MlflowClient(uri, uri)
    yield client
    if client.search_registered_models(f"name = '{NAME}'"):
        client.delete_registered_model(NAME)
    for run in client.search_runs([client.get_experiment_by_name(NAME).experiment_id], "", 2):
        client.restore_run(run.info.run_id)


def glm_of(result):
    return result.leaderboard.set_index("model")["run_id"]["glm"]


def logged_model(client, result):
    return client.get_logged_model(client.get_run(glm_of(result)).data.tags["model_id"])


def assert_serves(*results):
    rows = mlpricing.load_model(results[-1].best).examples(5)
    served = mlpricing.quote(PRODUCTION, rows)["pure_premium"]
    assert any(served.equals(mlpricing.quote(own.best, rows)["pure_premium"]) for own in results)


def test_two_runs_differ_by_their_keys_and_a_paired_gap(runs, command):
    first, second = runs
    table = mlpricing.compare(NAME, diff=(first.run_id[:8], f"runs:/{second.run_id}"))
    keys = table.query("kind == 'key'")
    assert sorted(keys["key"]) == ["data.factors.age.kind", "premium.profit"]
    assert table.query("kind == 'data'")["key"].tolist() == ["data"]
    score = table.iloc[-1]
    before, after = (own.leaderboard["cv_premium_deviance"][0] for own in runs)
    assert score["gap"] == pytest.approx(after - before)
    assert score["gap_lower"] < score["gap"] < score["gap_upper"] < 0
    status, output, _ = command("compare", NAME, "--diff", first.run_id, second.run_id)
    assert status == 0 and "beyond chance" in output and "data.factors.age" in output
    assert command("compare", NAME, "--diff", first.run_id, "nothing")[0] == 2

    with pytest.warns(PricingWarning, match="differ in factors"):
        ranked = mlpricing.compare(NAME).set_index("run_id")
    own = second.leaderboard.set_index("run_id")
    assert ranked.loc[own.index, "gap_to_best"].tolist() == pytest.approx(
        own["gap_to_best"].tolist()
    )
    # The run's own interval is from single members, and this one from bundles of them.
    assert ranked.loc[own.index, "gap_upper"].tolist() == pytest.approx(
        own["gap_upper"].tolist(), rel=0.1
    )
    assert ranked.loc[glm_of(first), "gap_lower"] == pytest.approx(-score["gap_upper"])


def test_a_promoted_model_names_its_version_once(runs, client):
    mlpricing.promote(NAME)
    mlpricing.promote(NAME)
    listed = json.loads(logged_model(client, runs[1]).tags["mlflow.modelVersions"])
    assert [(each["name"], int(each["version"])) for each in listed] == [(NAME, 1)]


def test_a_version_made_by_hand_is_named(runs, client, command):
    logged = logged_model(client, runs[0])
    client.create_registered_model(NAME)
    client.create_model_version(NAME, f"models:/{logged.model_id}", model_id=logged.model_id)
    client.set_registered_model_alias(NAME, "production", "1")
    (move,) = mlpricing.history(NAME).itertuples()
    assert (move.action, move.model, move.run_id) == ("outside", "glm", glm_of(runs[0]))
    assert mlpricing.promote(NAME).version == 2
    assert "version 1 again: glm" in command("rollback", NAME)[1]
    assert mlpricing.history(NAME)["run_id"].iloc[-1] == glm_of(runs[0])


def test_a_version_withdrawn_by_hand_stays_withdrawn(runs, client):
    mlpricing.promote(NAME, run_id=runs[0].run_id)
    mlpricing.promote(NAME)
    client.set_registered_model_alias(NAME, "production", "1")
    with pytest.raises(RunError, match="no earlier version"):
        mlpricing.rollback(NAME)
    assert mlpricing.promote(NAME, "flat", force=True).version == 3
    assert mlpricing.rollback(NAME).version == 1
    assert_serves(runs[0])


@pytest.mark.filterwarnings("ignore:the runs' data differ")
def test_deleted_and_renamed_runs_are_named(runs, client):
    first, second = runs
    client.update_run(glm_of(second), name="my favourite")
    client.update_run(second.run_id, name="tuesday")
    assert mlpricing.promote(NAME, "my favourite", dry_run=True).model == "glm"
    mlpricing.promote(NAME, run_id=first.run_id)

    client.delete_run(glm_of(second))
    with pytest.warns(PricingWarning, match="glm of the run .* was deleted"):
        assert mlpricing.promote(NAME, dry_run=True).model == "flat"
    with pytest.warns(PricingWarning, match="glm of the run .* was deleted"):
        assert len(mlpricing.compare(NAME)) == 3
    with pytest.raises(InputError, match="was deleted"):
        mlpricing.promote(NAME, "glm")
    client.restore_run(glm_of(second))

    client.delete_run(second.run_id)
    with pytest.warns(PricingWarning, match=f"the run {second.run_id[:8]} was deleted"):
        assert mlpricing.promote(NAME, dry_run=True).run_id == glm_of(first)
    with pytest.warns(PricingWarning, match=f"the run {second.run_id[:8]} was deleted"):
        assert len(mlpricing.compare(NAME)) == 2
    client.restore_run(second.run_id)

    client.delete_run(glm_of(first))
    with pytest.warns(PricingWarning) as caught:
        mlpricing.compare(NAME)
    assert any("in production, was deleted" in str(each.message) for each in caught)
    assert mlpricing.promote(NAME).version == 2


@pytest.mark.skipif(sys.platform != "linux", reason="it forks")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_kill_at_any_write_leaves_one_version_serving(runs, client):
    writes = ("create_", "set_", "log_", "delete_", "finalize_")

    def promote_until(last):
        """End the process, with no clearing up, once `last` writes to MLflow are made."""
        made = []

        def counted(method):
            def call(*given, **named):
                made.append(method(*given, **named))
                if len(made) == last:
                    os._exit(9)
                return made[-1]

            return call

        for name in filter(lambda name: name.startswith(writes), dir(MlflowClient)):
            setattr(MlflowClient, name, counted(getattr(MlflowClient, name)))
        mlpricing.commands.promote.verdict_on = lambda *given: Verdict()
        mlpricing.promote(NAME)

    mlpricing.promote(NAME, run_id=runs[0].run_id)
    served = []
    for last in range(1, 20):
        child = multiprocessing.get_context("fork").Process(target=promote_until, args=(last,))
        child.start()
        child.join()
        assert_serves(*runs)
        served.append(client.get_model_version_by_alias(NAME, "production").run_id)
        assert mlpricing.history(NAME)["run_id"].iloc[-1] == served[-1]
        if served[-1] == glm_of(runs[1]):
            assert mlpricing.rollback(NAME).version == 1
        if child.exitcode != 9:
            break
    assert child.exitcode == 0 and set(served[:-1]) == {glm_of(own) for own in runs}


def test_production_is_repaired_after_its_model_is_deleted(
    runs, client, either_store, command, tmp_path
):
    mlpricing.promote(NAME, run_id=runs[0].run_id)
    mlpricing.promote(NAME)
    client.delete_logged_model(logged_model(client, runs[1]).model_id)
    status, output, _ = command("promote", NAME, "--check")
    assert status == 0 and "may remove its files" in output

    words = [
        "--backend-store-uri",
        either_store,
        "--tracking-uri",
        os.environ["MLFLOW_TRACKING_URI"],
    ]
    # From MLflow 3.19, gc spares the models of the registry that it sees.
    elsewhere = os.environ | {"MLFLOW_REGISTRY_URI": f"sqlite:///{tmp_path}/other.db"}
    collect = [sys.executable, "-m", "mlflow", "gc", *words]
    subprocess.run(collect, check=True, capture_output=True, env=elsewhere)
    status, output, _ = command("promote", NAME, "--check")
    assert status == 1 and "version 2 is broken" in output
    status, output, errors = command("promote", NAME)
    assert status == 0 and "is now version 3" in output and "repaired" in errors
    assert_serves(runs[1])
    assert mlpricing.history(NAME)["action"].tolist() == ["promote", "promote", "repair"]
    assert mlpricing.rollback(NAME).version == 1

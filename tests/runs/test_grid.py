import subprocess

import numpy as np
import pandas as pd
import pytest
import yaml
from mlflow import MlflowClient

import mlpricing
from mlpricing.config.grid import load_variants
from mlpricing.data.training import loading
from mlpricing.evaluation.workers.executor import LocalExecutor
from mlpricing.progress import silenced
from mlpricing.tasks import base

UNTUNED = [{"estimator": "glm", "tune": False}]


class Moody(mlpricing.PricingEstimator):
    """A flat premium whose fit raises what `moods` holds for its `mood`."""

    moods: dict = {}  # noqa: RUF012

    def __init__(self, mood="calm"):
        self.mood = mood

    def learn(self, sample):
        if error := self.moods.get(self.mood):
            raise error

    def estimate(self, codes):
        return np.ones(len(codes)), np.ones(len(codes))


@pytest.fixture(scope="module")
def members(tmp_path_factory, simulated_members):
    path = tmp_path_factory.mktemp("grid") / "members.csv"
    simulated_members(600).to_csv(path, index=False)
    return path


@pytest.fixture(scope="module")
def experiment(members, small_experiment):
    return lambda **keys: small_experiment(members, **{"name": "grid"} | keys)


@pytest.fixture(scope="module")
def grid(members, experiment):
    """The result, and how often it read the members."""
    sweep = {"seed": [0, 1], "data.cap": [None, 300]}
    reads = []

    def counted(*arguments):
        reads.append(arguments)
        return loading.read_portfolio(*arguments)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(base, "read_portfolio", counted)
        given = experiment(name="whole grid", sweep=sweep)
        return mlpricing.run(given, members.parent / "out", workers=2), len(reads)


def test_a_variant_equals_the_same_experiment_run_alone(grid, experiment, outcome, tmp_path):
    result, reads = grid
    assert reads == 1
    alone = mlpricing.run(experiment(seed=1, data={"cap": 300}), tmp_path / "out", workers=1)
    variant = result.variant("4_seed-1_cap-300")
    assert outcome(variant.folder) == outcome(alone.folder)
    pd.testing.assert_frame_equal(variant.predictions("glm"), alone.predictions("glm"))


def test_variants_on_the_same_folds_rank_together_with_paired_gaps(grid, members):
    result, _ = grid
    board = pd.read_csv(result.folder / "leaderboard.csv")
    assert board.groupby("group")["seed"].unique().map(list).tolist() == [[0], [1]]
    assert board["rank"].tolist() == [1, 2, 3, 4] * 2
    assert board.groupby("group")["cv_premium_deviance"].is_monotonic_increasing.all()
    rows = pd.read_csv(members).drop(columns="set")

    def losses(line):
        own = rows.join(result.variant(line["variant"]).predictions(line["model"]))
        actual, price = own["paid"] / own["years"], own["pure_premium"]
        deviance = 4 * (actual / price**0.5 + price**0.5 - 2 * actual**0.5) * own["years"]
        training = own["set"] == "train"
        return deviance[training].groupby(own["id"]).sum() / own["years"][training].sum()

    first, second = board.iloc[0], board.iloc[1]
    assert first["variant"] != second["variant"]
    gaps = losses(second) - losses(first)
    assert second["gap_to_best"] == pytest.approx(
        second["cv_premium_deviance"] - first["cv_premium_deviance"]
    )
    # The grid has the members' losses in bundles of five, so its error is an estimate of theirs.
    assert second["gap_std_error"] == pytest.approx(gaps.std() * len(gaps) ** 0.5, rel=0.25)
    reach = second["gap_upper"] - second["gap_to_best"]
    assert reach == pytest.approx(1.98 * second["gap_std_error"], rel=0.01)


def test_seeds_are_pooled_and_the_pages_link_to_each_other(grid):
    result, _ = grid
    board, pooled = (
        pd.read_csv(result.folder / f"{name}.csv") for name in ("leaderboard", "pooled")
    )
    means = (
        board.fillna({"data.cap": 0}).groupby(["model", "data.cap"])["cv_premium_deviance"].mean()
    )
    assert pooled["mean"].tolist() == pytest.approx(means.sort_values().tolist())
    assert pooled["gap_to_best"].tolist() == pytest.approx((pooled["mean"] - means.min()).tolist())
    # The seeds share their members, so two of them do not divide the error by the root of two.
    alone, together = (own.query("model == 'flat'")["gap_std_error"] for own in (board, pooled))
    assert together.mean() == pytest.approx(alone.mean(), rel=0.15)
    page = (result.folder / "report.html").read_text()
    assert "It ties with glm (cap=" in page and "means over 2 seeds" in page
    for variant in board["variant"]:
        assert f'href="variants/{variant}/report.html"' in page
    own = (result.variant("4_seed-1_cap-300").folder / "report.html").read_text()
    assert 'href="../../report.html"' in own and "seed=1, data.cap=300" in own


def test_a_grid_is_one_mlflow_experiment_and_opens_again(grid, tracking_uri):
    result, _ = grid
    client = MlflowClient(tracking_uri)
    runs = client.search_runs([client.get_experiment_by_name("whole grid").experiment_id])
    finished = {run.info.run_id for run in runs if run.info.status == "FINISHED"}
    assert {result.run_id, *result.leaderboard["run_id"]} <= finished
    again = mlpricing.open_run(result.folder)
    pd.testing.assert_frame_equal(again.leaderboard, result.leaderboard)
    assert again.trials.groupby("variant").size().tolist() == [2] * 4
    assert (
        again.best == result.folder / "variants" / result.leaderboard["variant"][0] / "models/glm"
    )
    assert "<td>null</td>" in again._repr_html_()
    fetched = mlpricing.open_run(f"runs:/{result.run_id}")
    pd.testing.assert_frame_equal(fetched.leaderboard, result.leaderboard)
    assert len(fetched.trials) == 8 and fetched.model().outputs


def test_a_search_that_two_variants_share_runs_once(experiment, tmp_path):
    sweep = {"premium.margin": [0.0, 0.1]}
    trials = mlpricing.run(experiment(sweep=sweep), tmp_path / "out", workers=1).trials
    one, two = (own["seconds"].tolist() for _, own in trials.groupby("variant"))
    assert one == two


def test_a_failed_variant_ends_no_other_and_an_interrupted_grid_resumes(
    experiment, tmp_path, monkeypatch
):
    moods = ["calm", "angry", "tired"]
    given = experiment(models=[Moody()], sweep={"models.Moody.params.mood": moods})
    monkeypatch.setattr(Moody, "moods", {"angry": KeyError("no"), "tired": KeyboardInterrupt()})
    with pytest.raises(KeyboardInterrupt), silenced():
        mlpricing.run(given, tmp_path / "out", workers=1)
    assert not (tmp_path / "out").exists()
    with pytest.raises(mlpricing.InputError, match="`sweep` has changed"):
        mlpricing.run(given, tmp_path / "out", {"sweep": None}, resume=True)
    # The first variant would fail too, if it ran again.
    monkeypatch.setattr(Moody, "moods", {"angry": KeyError("no"), "calm": KeyError("again")})
    with silenced():
        result = mlpricing.run(given, tmp_path / "out", workers=1, resume=True)
    assert result.warnings == ("the variant 2_mood-angry failed: KeyError: 'no'",)
    states = pd.read_csv(result.folder / "variants.csv")["state"].tolist()
    assert states == ["complete", "failed", "complete"]
    monkeypatch.setattr(Moody, "moods", {"calm": KeyError("again"), "tired": KeyError("again")})
    result = mlpricing.run(given, tmp_path / "out", workers=1, resume=True)
    assert set(result.leaderboard["models.Moody.params.mood"]) == set(moods)
    assert len(list(result.folder.glob("variants/*/report.html"))) == 3


def test_rows_that_cannot_support_a_variant_fail_only_that_one(experiment, tmp_path):
    given = experiment(models=UNTUNED, sweep={"data.where.age": [{"from": 200}, None]})
    with silenced():
        result = mlpricing.run(given, tmp_path / "out", workers=1)
    assert set(result.leaderboard["variant"]) == {"2_age-null"}
    assert "1_age-from failed" in (result.folder / "report.html").read_text()


@pytest.mark.parametrize(
    ("sweep", "cause"),
    [
        ({"data.capp": [None, 1]}, "Did you mean 'cap'"),
        ({"data.cap": [100, -1]}, "with data.cap=-1"),
        ({"data.cost": ["paid", "payd"]}, "'payd'"),
        ({"models": [["glm"], ["no.such:Class"]]}, "no.such"),
        ({"models.glm.params.alpha": [1, -1]}, "alpha must be"),
        ({"models.glm.search.alpha": [{"low": 2, "high": 1}]}, "above high"),
        ({"models.glmm.tune": [True]}, "Did you mean 'glm'"),
        ({"tuning.sampler": ["tpe", {"name": "random", "params": {"sed": 1}}]}, "'seed'"),
        ({"seed": 3}, "give a list"),
        ({"seed": []}, "is empty"),
        ({"seed": [1, 1]}, "listed twice"),
        ({"name": ["a", "b"]}, "share this key"),
        (["seed"], "a list for each key"),
        ({"seed": range(10**12), "cv.folds": [2, 3]}, "the limit is 256"),
    ],
)
def test_a_mistake_in_any_variant_is_refused_before_a_fit(
    experiment, tmp_path, monkeypatch, sweep, cause
):
    monkeypatch.setattr(LocalExecutor, "map", lambda *_: pytest.fail("a fit began"))
    with pytest.raises(mlpricing.InputError, match=cause):
        mlpricing.run(experiment(sweep=sweep), tmp_path / "out", workers=1)
    assert not list(tmp_path.iterdir())


def test_sweep_reaches_any_key_and_yields_to_an_override(experiment, tmp_path):
    sweep = {"data": {"path": ["a.csv"], "factors.x.y": [None, {"bands": [0, 5]}]}, "seed": [1, 2]}
    given = experiment(sweep=sweep)
    given["data"]["factors"]["x.y"] = "numeric"
    (tmp_path / "grid.yaml").write_text(yaml.safe_dump(given))
    one, two = load_variants(tmp_path / "grid.yaml", ["seed=7"])
    assert (one.settings.seed, one.settings.data.path) == (7, str(tmp_path / "a.csv"))
    assert "x.y" not in one.settings.data.factors
    assert list(two.settings.data.factors["x.y"].bands) == [0, 5]
    assert two.values == {"data.factors.x.y": "{bands: [0, 5]}", "data.path": "a.csv"}
    assert len(load_variants(tmp_path / "grid.yaml", ["sweep.seed=[1, 2, 3]"])) == 6


def test_a_variants_name_is_safe_as_a_folder(experiment):
    sweep = {"data.where.region": [["../../x"], ["=cmd|' /C"], ["é" * 300], ["é" * 301]]}
    names = [variant.name for variant in load_variants(experiment(sweep=sweep))]
    assert len(set(names)) == 4
    assert all(name.isascii() and "/" not in name and name[0].isdigit() for name in names)


def test_weights_rank_apart_and_fewer_factors_do_not_even_without_a_member_id(
    experiment, members, tmp_path
):
    rows = pd.read_csv(members).assign(weight=lambda rows: 1 + rows["id"] % 3)
    sweep = {"data.weight": [None, "weight"], "data.factors.sex": ["categorical", None]}
    given = experiment(models=[], data={"member": None}, split={"fraction": 0.3}, sweep=sweep)
    board = mlpricing.run(given, tmp_path / "out", data=rows, workers=1).leaderboard
    assert board.set_index("variant").sort_index()["group"].tolist() == [1, 1, 2, 2]


def test_a_grid_on_dask_equals_the_local_one(grid, experiment, outcome, start, free_port, tmp_path):
    port, quiet = free_port(), {"stderr": subprocess.DEVNULL}
    address, local = f"tcp://127.0.0.1:{port}", ["--host", "127.0.0.1", "--no-dashboard"]
    private = ["--dashboard-address", "127.0.0.1:0"]
    start("dask", "scheduler", *local, *private, "--port", port, port=port, **quiet)
    start("dask", "worker", address, *local, *private, "--nthreads", 1, "--no-nanny", **quiet)
    given = experiment(sweep={"seed": [1], "data.cap": [None, 300]})
    result = mlpricing.run(given, tmp_path / "out", scheduler=address, workers=1)
    for there, here in (("1", "3"), ("2", "4")):
        (one,) = result.folder.glob(f"variants/{there}_*")
        (other,) = grid[0].folder.glob(f"variants/{here}_*")
        assert outcome(one) == outcome(other)


def test_forecasts_rank_together_only_on_the_same_backtest(root, tmp_path):
    sweep = {"horizon": [3, 6], "models": [["naive"], ["drift"]]}
    with silenced():
        result = mlpricing.run(
            root / "experiments/enrolment.yaml", tmp_path / "out", {"sweep": sweep}, workers=1
        )
    groups = result.leaderboard.groupby("group")
    assert groups["horizon"].unique().map(list).tolist() == [[3], [6]]
    assert groups["mape"].is_monotonic_increasing.all()
    assert len(result.model().forecast(2))

import os
import pty
import subprocess
import sys

import pandas as pd
import pytest
import yaml

from mlpricing import limits


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture(scope="module")
def project(tmp_path_factory, simulated_members, small_experiment, command):
    """A folder in which one run has finished, with MLflow where it is by default."""
    folder = tmp_path_factory.mktemp("project")
    rows = simulated_members(400)
    rows.to_csv(folder / "members.csv", index=False)
    rows[:0].to_csv(folder / "empty.csv", index=False)
    rows.astype({"paid": object}).assign(
        paid=lambda r: r["paid"].mask(r.index == 5, "lots")
    ).to_csv(folder / "text.csv", index=False)
    (folder / "small.yaml").write_text(yaml.safe_dump(small_experiment()))
    environment = {
        name: value for name, value in os.environ.items() if name != "MLFLOW_TRACKING_URI"
    }
    done = command("run", "small.yaml", "--out", "out", cwd=folder, env=environment)
    assert done.returncode == 0, done.stderr
    return folder, done


def test_a_run_says_where_its_results_are_in_plain_lines(project):
    folder, done = project
    assert "Report: out/report.html\nMLflow: mlpricing ui small\n" in done.stdout
    assert "then http://127.0.0.1:5000/#/experiments/1/runs?" in done.stdout
    assert "Tuning glm: 2/2" in done.stderr
    assert not {"\x1b", "\r"} & set(done.stderr + done.stdout)
    assert "Warning" not in done.stderr
    assert (folder / "mlruns/mlflow.db").exists()
    assert list((folder / "mlruns/artifacts").rglob("report.html"))
    assert not list(folder.glob(".*"))


@pytest.mark.parametrize(
    ("setting", "cause"),
    [
        ("tunning.trials=3", "unknown key 'tunning'. Did you mean 'tuning'?"),
        ("data.path=absent.csv", "absent.csv"),
        ("data.cost=payd", "'payd'"),
        ("data.path=text.csv", "'lots'"),
        ("data.path=empty.csv", "empty.csv"),
        ("models=[glmm]", "unknown estimator 'glmm'. Did you mean 'glm'?"),
        ("models.0.params.alpha=-1", "params.alpha must be a number of at least 0"),
        ("split.test=tset", "no row has 'tset' in 'set'. Did you mean 'test'?"),
    ],
)
def test_bad_input_exits_2_with_its_cause_and_leaves_earlier_output(
    project, command, setting, cause
):
    folder, _ = project
    before = contents(folder)
    done = command("run", "small.yaml", "--out", "out", "--set", setting, cwd=folder)
    assert (done.returncode, "Traceback" in done.stderr) == (2, False), done.stderr
    assert cause in done.stderr
    assert contents(folder) == before


def test_help_loads_no_heavy_library():
    script = "import sys, mlpricing.cli.main; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert not {"numpy", "pandas", "mlflow", "pydantic", "duckdb", "torch"} & set(loaded)


def test_a_terminal_gets_a_bar():
    script = (
        "from mlpricing.progress import track\nwith track('[Tuning]', 2) as advance: advance(2)"
    )
    ours, theirs = pty.openpty()
    subprocess.run(
        [sys.executable, "-c", script],
        stderr=theirs,
        env=os.environ | {"TERM": "xterm"},
        check=True,
    )
    shown = os.read(ours, 65536).decode()
    os.close(ours), os.close(theirs)
    assert "[Tuning]" in shown and "━━━" in shown and "2/2" in shown


def _laughs():
    lines = ["a0: &a0 [x, x, x, x, x, x, x, x, x]"]
    lines += [f"a{n}: &a{n} [{', '.join([f'*a{n - 1}'] * 9)}]" for n in range(1, 12)]
    return "\n".join(lines)


FORECAST = "name: f\ntask: forecast\ndata: {path: a.csv, time: t, value: v}\n"
FINE = "extends: small.yaml\nmodels: []\ndata: {path: fine.csv, rare_level: 0, factors: {%s}}\n"
BEYOND = {
    "aliases": (_laughs(), "aliases expanded"),
    "own alias": ("a: &a [*a]", "aliases expanded"),
    "nesting": ("a: " + "[" * 50_000 + "]" * 50_000, "nested deeper"),
    "size": ("a: " + "x" * limits.YAML_BYTES, "1,000,000 bytes"),
    "cycle": ("extends: beyond.yaml", "form a cycle"),
    "extends": ("extends: [" + "small.yaml, " * 200 + "]", "limit is 100 files"),
    "trials": (
        "extends: small.yaml\ntuning: {trials: 1000000000}",
        "tuning.trials: should be less",
    ),
    "folds": ("extends: small.yaml\ncv: {folds: 100000}", "cv.folds: should be less"),
    "horizon": (FORECAST + "horizon: 1000000000", "horizon"),
    "levels": (FINE % "id: categorical", "levels, and the limit is 2,000"),
    "matrix": (
        FINE % "a: categorical, b: categorical" + "matrix: {by: [a, b]}",
        "limit is 100,000",
    ),
}


@pytest.mark.skipif(sys.platform != "linux", reason="the caps on memory and time are Linux's")
@pytest.mark.parametrize("limit", BEYOND)
def test_each_limit_refuses_under_a_cap_on_memory_and_time(
    project, command, tmp_path, simulated_members, limit
):
    import resource

    def cap():
        resource.setrlimit(resource.RLIMIT_DATA, (3 * 2**30, 3 * 2**30))
        resource.setrlimit(resource.RLIMIT_CPU, (60, 60))

    text, message = BEYOND[limit]
    (tmp_path / "small.yaml").write_bytes((project[0] / "small.yaml").read_bytes())
    (tmp_path / "beyond.yaml").write_text(text)
    if "fine.csv" in text:
        rows = simulated_members(140_000, years=1)
        rows.assign(a=rows["id"] % 401, b=rows["id"] // 401).to_csv(
            tmp_path / "fine.csv", index=False
        )
    done = command("run", "beyond.yaml", "--out", "out", cwd=tmp_path, preexec_fn=cap)
    assert (done.returncode, message in done.stderr) == (2, True), done.stderr
    assert not (tmp_path / "out").exists()


def test_cells_beyond_the_memory_are_refused_with_a_sample_that_fits(
    project, command, tmp_path, simulated_members
):
    simulated_members(120_000).to_parquet(tmp_path / "many.parquet")
    model = "models=[{estimator: glm, tune: false, params: {count: negative_binomial}}]"
    words = ["run", project[0] / "small.yaml", "--out", "out", "--memory", "150MB"]
    words += ["--set", "data.path=many.parquet", "--set", model]
    refused = command(*words, cwd=tmp_path)
    assert (refused.returncode, "glm needs rows" in refused.stderr) == (2, True), refused.stderr
    offer = refused.stderr.rpartition("--set ")[2].strip(".\n")
    done = command(*words, "--set", offer, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert pd.read_csv(tmp_path / "out/leaderboard.csv")["model"][0] == "glm"

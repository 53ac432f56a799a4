import os
import random
import resource
import signal
import subprocess
import time

import psutil
import pytest
from mlflow import MlflowClient

import mlpricing
from mlpricing.evaluation.search.journal import Journal
from mlpricing.report.output import staged_folder

QUICK = {"models": []}


def runs(uri, project):
    client = MlflowClient(uri)
    return client.search_runs([client.get_experiment_by_name(project.name).experiment_id])


def files(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_a_run_killed_at_random_moments_resumes_to_the_unbroken_result(
    project, start_run, outcome, tracking_uri
):
    chance, journal = random.Random(0), project / ".out.unfinished/.journal"
    for batches, words in ((1, []), (5, ["--resume"])):
        process = start_run(*words, batches=batches)
        time.sleep(chance.uniform(0, 0.2))
        os.killpg(process.pid, signal.SIGKILL)
        process.wait()
        assert not (project / "out").exists()
    finished = [line for line in journal.read_text().splitlines() if line.startswith('["search/')]
    resumed = mlpricing.run(project / "small.yaml", project / "out", workers=1, resume=True)
    # The lines hold each trial's seconds, so trials that ran again would differ.
    assert set(finished[:-1]) <= set((project / "out/.journal").read_text().splitlines())
    logged = runs(tracking_uri, project)
    assert len(logged) == 1 + 3 + 32
    assert "RUNNING" not in {run.info.status for run in logged}
    unbroken = mlpricing.run(project / "small.yaml", project / "unbroken", workers=1)
    assert outcome(resumed.folder) == outcome(unbroken.folder)


def test_ctrl_c_marks_the_run_as_killed_and_leaves_no_worker(project, start_run, tracking_uri):
    process = start_run("--set", "tuning.trials=5000", "--workers", "2", batches=12)
    workers = psutil.Process(process.pid).children(recursive=True)
    os.killpg(process.pid, signal.SIGINT)
    errors = process.communicate(timeout=120)[1]
    assert (process.returncode, errors.splitlines()[-1]) == (130, "Error: interrupted")
    assert "Traceback" not in errors
    states = [(r.data.tags["mlpricing.kind"], r.info.status) for r in runs(tracking_uri, project)]
    assert [status for kind, status in states if kind == "sweep"] == ["KILLED"]
    assert "RUNNING" not in {status for _, status in states}
    alive = psutil.wait_procs(workers, timeout=30)[1]
    assert [worker for worker in alive if worker.status() != psutil.STATUS_ZOMBIE] == []
    assert not (project / "out").exists()


def test_a_journal_drops_a_line_that_a_crash_cut_short(tmp_path):
    Journal(tmp_path / "journal").keep("first", [1.5])
    with (tmp_path / "journal").open("a") as file:
        file.write('["second", [2')
    Journal(tmp_path / "journal").keep("third", 3)
    journal = Journal(tmp_path / "journal")
    assert [journal.recall(key) for key in ("first", "second", "third")] == [[1.5], None, 3]


def test_a_folder_of_the_users_is_refused_and_their_files_in_ours_stay(project):
    (project / "theirs").mkdir()
    (project / "theirs/notes.txt").write_text("mine")
    with pytest.raises(mlpricing.InputError, match="mlpricing did not write"):
        mlpricing.run(project / "small.yaml", project / "theirs", QUICK)
    for name in ("old.csv", "new.csv"):
        with staged_folder(project / "out") as folder:
            (folder / name).write_text(name)
        if name == "old.csv":
            (project / "out/notes.txt").write_text("mine")
    assert sorted(path.name for path in (project / "out").glob("[!.]*")) == ["new.csv", "notes.txt"]
    assert (project / "theirs/notes.txt").read_text() == "mine"


def test_an_output_folder_that_holds_the_input_or_the_store_is_refused(project):
    with staged_folder(project / "out") as folder:
        (project / "members.csv").rename(folder / "members.csv")
    path, out = project / "small.yaml", project / "out"
    with pytest.raises(mlpricing.InputError, match=r"members\.csv, which lies in it"):
        mlpricing.run(path, out, {"data.path": out / "members.csv"})
    with pytest.raises(mlpricing.InputError, match=r"mlflow\.db, which lies in it"):
        mlpricing.run(path, out, tracking_uri=f"sqlite:///{out}/mlflow.db")


def test_a_second_run_into_the_same_folder_is_refused(project, start_run):
    start_run("--set", "tuning.trials=5000", "--workers", "1", batches=1)
    with pytest.raises(mlpricing.InputError, match="another run is writing"):
        mlpricing.run(project / "small.yaml", project / "out", QUICK)


def test_two_sweeps_at_once_on_a_new_sqlite_store_both_log_everything(project, start_run):
    uri = f"sqlite:///{project}/new/mlflow.db"
    words = ["--tracking-uri", uri, "--set", "tuning.trials=6", "--workers", "1"]
    for process in [start_run(*words, out=out) for out in ("one", "two")]:
        errors = process.communicate(timeout=500)[1]
        assert process.returncode == 0, errors
    kinds = [run.data.tags["mlpricing.kind"] for run in runs(uri, project)]
    assert [kinds.count(kind) for kind in ("sweep", "model", "trial")] == [2, 6, 24]


@pytest.fixture
def small_disk(tmp_path):
    disk = tmp_path / "disk"
    disk.mkdir()
    mounted = subprocess.run(
        ["mount", "-t", "tmpfs", "-o", "size=4m", "tmpfs", disk], capture_output=True
    )
    if mounted.returncode:
        pytest.skip("cannot mount a small file system: it needs root")
    yield disk
    subprocess.run(["umount", disk], check=True)


def test_a_full_disk_is_named_and_earlier_results_stay_whole(project, small_disk, command):
    out = mlpricing.run(project / "small.yaml", small_disk / "out", QUICK).folder
    before, space = files(out), os.statvfs(small_disk)
    (small_disk / "ballast").write_bytes(bytes(space.f_bavail * space.f_frsize - 100_000))
    done = command("run", project / "small.yaml", "--out", out, "--set", "models=[]")
    assert (done.returncode, "Traceback" in done.stderr) == (1, False), done.stderr
    assert "the disk is full" in done.stderr
    assert files(out) == before


def test_a_write_that_fails_part_way_leaves_earlier_results_whole(project, command):
    """A cap on the size of files, which needs no root, stops the first large write."""
    out = mlpricing.run(project / "small.yaml", project / "out", QUICK).folder
    before = files(out)

    def cap():
        resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))

    done = command(
        "run", project / "small.yaml", "--out", out, "--set", "models=[]", preexec_fn=cap
    )
    assert (done.returncode, "Traceback" in done.stderr) == (1, False), done.stderr
    assert files(out) == before

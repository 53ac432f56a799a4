import multiprocessing
import os
import threading
import time
import warnings
from concurrent.futures import BrokenExecutor
from contextlib import closing

import numpy as np
import pytest

from mlpricing.errors import PricingWarning
from mlpricing.evaluation.workers.executor import LocalExecutor, cores
from mlpricing.evaluation.workers.processes import SharedFile, opened
from mlpricing.limits import container_bytes
from mlpricing.progress import collecting, unwarned, warn, warnings_so_far

pytestmark = pytest.mark.skipif(cores() < 2, reason="it takes two cores")


def with_another_process(then):
    """A job that calls `then(item)`, and in the driver first waits until one has run elsewhere."""
    driver = os.getpid()

    def job(shared, item):
        if os.getpid() != driver:
            shared.touch()
        deadline = time.monotonic() + 120
        while not shared.exists() and time.monotonic() < deadline:
            time.sleep(0.02)
        return then(item)

    return job


@pytest.fixture(scope="module")
def executor():
    with closing(LocalExecutor(2)) as pool:
        yield pool


def test_the_driver_and_one_more_process_share_the_jobs_and_keep_their_order(executor, tmp_path):
    def noting(item):
        warnings.warn(f"note {item}", PricingWarning, stacklevel=1)
        return item, os.getpid()

    with pytest.warns(PricingWarning) as caught:
        done = executor.map(with_another_process(noting), range(6), tmp_path / "mark")
    assert [item for item, _ in done] == list(range(6))
    assert {process for _, process in done} - {os.getpid()}
    assert [str(note.message) for note in caught] == [f"note {item}" for item in range(6)]


def test_the_first_failure_in_order_is_raised_and_a_dead_process_is_replaced(executor, tmp_path):
    def failing(item):
        time.sleep(0.2 * (item == 1))
        if item:
            raise KeyError(item)

    with pytest.raises(KeyError, match="1"):
        executor.map(with_another_process(failing), range(6), tmp_path / "one")
    driver = os.getpid()
    dying = with_another_process(lambda item: os.getpid() == driver or os._exit(1))
    with pytest.raises(BrokenExecutor):
        executor.map(dying, range(6), tmp_path / "two")
    assert executor.map(with_another_process(abs), [-1, -2], tmp_path / "three") == [1, 2]


def test_threads_run_at_once_on_the_same_object_and_warn_in_order(executor):
    def job(meeting, item):
        meeting.wait(timeout=120)
        time.sleep(0.1 * (item % 2 == 0))
        warn(f"note {item}")
        with unwarned():
            warn("of one fold")
        return item, threading.get_ident(), id(meeting)

    meeting = threading.Barrier(2)
    with pytest.warns(PricingWarning) as caught:
        items, threads, objects = zip(*executor.map(job, range(4), meeting, True), strict=True)
    assert items == (0, 1, 2, 3) and len(set(threads)) == 2 and set(objects) == {id(meeting)}
    assert [str(note.message) for note in caught] == [f"note {item}" for item in range(4)]


def test_threads_raise_the_first_failure_in_order(executor):
    def failing(_, item):
        time.sleep(0.2 * (item == 1))
        if item:
            raise KeyError(item)

    with pytest.raises(KeyError, match="1"):
        executor.map(failing, range(6), threads=True)


def test_an_offer_is_taken_up_elsewhere_or_can_be_taken_back(executor):
    offer = executor.offer(lambda _, item: (item, os.getpid()), 3)
    (item, process), _ = offer.result(timeout=120)
    assert item == 3 and process != os.getpid()
    assert LocalExecutor(1).offer(lambda _, item: item, 0).cancel()


def test_what_cannot_travel_runs_here(executor):
    assert executor.map(lambda lock, item: item, [1, 2], threading.Lock()) == [1, 2]


def test_a_shared_file_gives_its_arrays_back_without_copying_them():
    arrays = [np.arange(5, dtype=np.int8), np.asfortranarray(np.eye(300, 400)), np.empty(0)]
    with closing(SharedFile()) as file:
        path = file.path_of(arrays)
        written, found = path.read_bytes(), opened(path)
        for own, other in zip(arrays, found, strict=True):
            np.testing.assert_array_equal(own, other, strict=True)
        assert found[1].flags.f_contiguous and not found[1].flags.owndata
        found[1][0, 0] = 9
        assert path.read_bytes() == written


def test_a_run_collects_warnings_that_the_caller_hides_but_not_those_that_it_hides_itself():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        with collecting() as found:
            warn("kept"), warn("kept")
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", PricingWarning)
                warn("of one fold")
            assert warnings_so_far() == ["kept"]
    assert (found, warnings_so_far()) == (["kept"], [])


def test_a_process_that_may_have_no_children_does_the_jobs_itself(monkeypatch):
    monkeypatch.setitem(multiprocessing.current_process()._config, "daemon", True)

    def job(_, item):
        time.sleep(0.3)
        return os.getpid()

    with closing(LocalExecutor(2)) as pool:
        assert set(pool.map(job, range(4))) == {os.getpid()}


def test_a_containers_memory_is_the_least_limit_of_its_groups(tmp_path):
    assert container_bytes(tmp_path) > 10**15
    files = {
        "proc/self/cgroup": "0::/jobs/mine\n",
        "sys/fs/cgroup/jobs/mine/memory.max": "max\n",
        "sys/fs/cgroup/jobs/memory.max": "3000000\n",
        "sys/fs/cgroup/memory/memory.limit_in_bytes": "9000000\n",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert container_bytes(tmp_path) == 3_000_000

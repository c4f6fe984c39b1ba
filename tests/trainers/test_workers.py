"""A worker that dies gives one message, and no worker outlives its parent."""

import os
import select
import subprocess
import sys
import time

import pytest
from joblib import cpu_count, delayed

from jaxcpi import InputError
from jaxcpi.trainers.workers import in_workers, start_workers

pytestmark = pytest.mark.skipif(cpu_count() < 2 or os.name != "posix", reason="needs worker processes and POSIX")
PARENT = """
import time
from joblib import delayed
from jaxcpi.trainers.workers import in_workers

def fit():
    print("fitting", flush=True)
    time.sleep(120)

list(in_workers([delayed(fit)()]))
"""


def test_a_count_of_workers_that_is_no_number_gives_one_message(monkeypatch):
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "all")
    with pytest.raises(InputError, match="LOKY_MAX_CPU_COUNT must be a whole number, not 'all'"):
        start_workers(None)


def test_a_worker_that_dies_gives_one_message_and_the_next_job_runs():
    with pytest.raises(InputError, match=r"^A worker process died[^\n]*out of memory[^\n]*$"):
        list(in_workers([delayed(os._exit)(9)]))
    assert list(in_workers(delayed(abs)(number) for number in (-1, -2))) == [1, 2]


def sign_in(folder):
    (folder / str(os.getpid())).touch()


class Arrival:
    """Signs in from the process that unpickles it."""

    def __init__(self, folder):
        self.folder = folder

    def __reduce__(self):
        return sign_in, (self.folder,)


def appears(find):
    for _ in range(1200):
        if found := find():
            return found
        time.sleep(0.1)
    return None


def test_workers_that_were_started_ahead_are_the_ones_that_fit(tmp_path):
    start_workers(Arrival(tmp_path))
    early = int(appears(lambda: list(tmp_path.iterdir()))[0].name)
    assert list(in_workers([delayed(os.getpid)()])) != [os.getpid()]
    os.kill(early, 0)  # This raises if the workers were replaced.


def test_tasks_run_before_their_results_are_asked_for(tmp_path):
    results = in_workers([delayed(os.mkdir)(tmp_path / "made")])
    assert appears((tmp_path / "made").exists) and list(results) == [None]


@pytest.mark.slow
def test_busy_and_idle_workers_end_with_a_killed_parent():
    environment = os.environ | {"LOKY_MAX_CPU_COUNT": "2"}
    command = [sys.executable, "-c", PARENT]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, env=environment) as parent:
        assert parent.stdout.readline() == b"fitting\n"
        parent.kill()
        # Every worker holds the pipe open, so it ends only when the last of them has.
        assert select.select([parent.stdout], [], [], 60)[0] and parent.stdout.read() == b""


def test_two_queues_are_served_at_once_and_read_in_any_order():
    first, second = (in_workers(delayed(abs)(-number) for number in range(start, start + 9)) for start in (0, 10))
    assert list(second) == list(range(10, 19)) and list(first) == list(range(9))


@pytest.mark.filterwarnings("error")
def test_queues_that_are_closed_stop_their_tasks_quietly_and_the_next_job_runs():
    for _ in range(3):
        assert list(in_workers([delayed(abs)(-1)])) == [1]
        for queue in [in_workers(delayed(time.sleep)(3600) for _ in range(9)) for _ in range(3)]:
            queue.close()

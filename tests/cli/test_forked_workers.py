"""The command line's workers are copies of it. They give the same result as fresh ones, and end when it does."""

import json
import os
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest
from joblib import cpu_count

import jaxcpi
from tests.cli.test_batch_jobs import ROOT, wait_until

pytestmark = pytest.mark.skipif(cpu_count() < 2 or sys.platform != "linux", reason="workers are forked on Linux alone")
OPTIONS = {"label": "accepts", "secret": "arrears=yes", "estimator": "lightgbm", "rows": 300, "seed": 0, "shadows": 16}


@pytest.fixture(scope="module")
def table(loans, tmp_path_factory):
    loans[:3000].to_csv(path := tmp_path_factory.mktemp("table") / "loans.csv", index=False)
    return path


@pytest.fixture
def start(table, tmp_path):
    started = []

    def process(victims):
        flags = [f"--{name}={value}" for name, value in (OPTIONS | {"victims": victims, "out": tmp_path}).items()]
        env = os.environ | {"PYTHONPATH": str(ROOT), "LOKY_MAX_CPU_COUNT": "2", "JAXCPI_CHECKPOINT_SECONDS": "0"}
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        line = [sys.executable, "-m", "jaxcpi", "audit", str(table), "--quick", "--json", *flags]
        started.append(subprocess.Popen(line, env=env, start_new_session=True, **pipes))
        return started[-1]

    yield process
    for each in started:
        with suppress(ProcessLookupError):
            os.killpg(each.pid, signal.SIGKILL)
        each.wait()


def copies_of(job):
    def line(pid):
        return Path(f"/proc/{pid}/cmdline").read_bytes()

    found = []
    for stat in Path("/proc").glob("[0-9]*/stat"):
        with suppress(OSError):
            pid, parent = int(stat.parent.name), int(stat.read_text().rpartition(")")[2].split()[1])
            found += [pid] if parent == job.pid and line(pid) == line(job.pid) else []
    return found


def test_forked_workers_give_the_report_of_fresh_ones(start, table):
    job = start(victims=24)
    wait_until(lambda: len(copies_of(job)) == 2, job)
    report = json.loads(job.communicate(timeout=300)[0])
    fresh = jaxcpi.audit(table, quick=True, victims=24, **OPTIONS).to_dict()
    assert report["leak"] == fresh["leak"] and report["undefended"] == fresh["undefended"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("whom", "number", "code", "message"),
    [
        ("all", signal.SIGINT, 130, "To carry on"),
        ("all", signal.SIGTERM, 143, "To carry on"),
        ("parent", signal.SIGTERM, 143, "To carry on"),
        ("parent", signal.SIGKILL, -signal.SIGKILL, ""),
        ("worker", signal.SIGKILL, 2, "A worker process died"),
    ],
)
def test_a_signal_gives_one_message_and_leaves_no_worker(start, tmp_path, whom, number, code, message):
    job = start(victims=100_000)
    wait_until(lambda: list(tmp_path.glob(".jaxcpi/checkpoints/*/[0-9]*/piece.json")), job)
    os.kill({"all": -job.pid, "parent": job.pid, "worker": copies_of(job)[0]}[whom], number)
    # Every worker holds the pipes open, so they end only when the last of them has.
    told = job.communicate(timeout=120)[1]
    assert job.returncode == code and message in told and "Traceback" not in told, told

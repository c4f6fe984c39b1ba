import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from jaxcpi.errors import InputError
from jaxcpi.jobs import claim, objects
from jaxcpi.jobs.claim import Claim
from jaxcpi.progress import silent
from jaxcpi.storage.address import locate


@pytest.fixture(params=["disk", "bucket"])
def folder(request, tmp_path, monkeypatch):
    monkeypatch.setattr(claim, "RENEW_SECONDS", 0.1)
    return tmp_path / "claims" if request.param == "disk" else locate(request.getfixturevalue("bucket"))


def test_of_jobs_that_start_together_exactly_one_gets_the_folder(folder):
    def attempt(own):
        try:
            own.acquire(silent)
        except InputError as error:
            return str(error)

    claims = [Claim(folder, "out") for _ in range(4)]
    with ThreadPoolExecutor(4) as jobs:
        told = list(jobs.map(attempt, claims))
    for own in claims:
        own.release()
    assert told.count(None) == 1 and sum("Another job is using out" in str(text) for text in told) == 3
    assert objects.listing(folder) == {}


def test_the_claim_of_a_silent_job_on_another_machine_lapses_and_that_job_finds_out(folder, monkeypatch):
    monkeypatch.setattr(claim, "LAPSE_SECONDS", 1.2)
    first, second, told = Claim(folder, "out"), Claim(folder, "out"), []
    first.token = "elsewhere-1-a"
    objects.write(folder / f"{first.token}.claim", [])
    first.confirm()
    second.acquire(lambda text, *_: told.append(text))
    first._renew()
    with pytest.raises(InputError, match="Another job took out over"):
        first.confirm()
    first.release()
    second.confirm()
    second.release()
    assert len(told) == 1 and told[0].startswith("Waiting")


def test_nobody_waits_for_a_process_that_ended_on_this_machine(folder):
    (ended := subprocess.Popen([sys.executable, "-S", "-c", ""])).wait()
    own = Claim(folder, "out")
    objects.write(folder / f"{own.token.replace(f'-{os.getpid()}-', f'-{ended.pid}-')}.claim", [])
    own.acquire(lambda *_: pytest.fail("it waited"))
    own.release()


@pytest.mark.parametrize(("age", "waits"), [(3600, 0), (-3600, 1)])
def test_an_old_claim_has_lapsed_already_and_one_from_a_wrong_clock_lapses_too(tmp_path, monkeypatch, age, waits):
    monkeypatch.setattr(claim, "RENEW_SECONDS", 0.1)
    monkeypatch.setattr(claim, "LAPSE_SECONDS", 0.3)
    (tmp_path / "elsewhere-1-a.claim").touch()
    os.utime(tmp_path / "elsewhere-1-a.claim", (time.time() - age,) * 2)
    own, told = Claim(tmp_path, "out"), []
    own.acquire(lambda text, *_: told.append(text))
    own.release()
    assert len(told) == waits

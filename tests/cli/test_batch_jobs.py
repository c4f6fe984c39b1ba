"""Real processes, which are really killed. Hosts meet on loopback, at an explicit address, with detection off."""

import json
import os
import random
import signal
import socket
import subprocess
import sys
import time

import numpy as np
import pytest
from safetensors.numpy import load_file

from jaxcpi.cli.cluster import cluster_settings
from jaxcpi.cli.main import build_parser, main

COUNT = 6144


@pytest.fixture(scope="module")
def command(loans, tmp_path_factory):
    path = tmp_path_factory.mktemp("table") / "loans.csv"
    loans.to_csv(path, index=False)
    sizes = ["--rows=512", "--epochs=8", "--hidden=8", "--learning-rate=0.01", f"--count={COUNT}"]
    return ["shadows", str(path), "--label=accepts", "--secret=arrears=yes", "--seed=1", *sizes]


@pytest.fixture(scope="module")
def unbroken(command, tmp_path_factory):
    out = tmp_path_factory.mktemp("unbroken")
    assert main([*command, f"--out={out}"]) == 0
    return load_file(out / "weights.safetensors")


@pytest.fixture
def start(command, tmp_path):
    started = []

    def process(*flags, seconds=0, devices=2):
        env = {"JAXCPI_CHECKPOINT_SECONDS": str(seconds), "JAX_NUM_CPU_DEVICES": str(devices), "JAX_PLATFORMS": "cpu"}
        line = [sys.executable, "-m", "jaxcpi", *command, f"--out={tmp_path}", *flags]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        started.append(subprocess.Popen(line, env=os.environ | env, **pipes))
        return started[-1]

    yield process
    for each in started:
        each.kill()
        each.wait()


def two_hosts(start, *flags):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    joined = ["--distributed", f"--coordinator={address}", "--num-processes=2", *flags]
    return [start(*joined, f"--process-id={host}", devices=1) for host in range(2)]


def saved(folder, host=None):
    records = [json.loads(path.read_text()) for path in folder.glob(".jaxcpi/checkpoints/*/[0-9]*/piece.json")]
    return {n for each in records if host in (None, each["host"]) for run in each["numbers"] for n in range(*run)}


def wait_until(condition, process):
    while not condition():
        assert process.poll() is None, process.communicate()
        time.sleep(0.01)


def test_a_job_that_is_killed_again_and_again_ends_with_the_same_weights(start, command, unbroken, tmp_path, capsys):
    moments = random.Random(0)
    for _ in range(2):
        before, job = len(saved(tmp_path)), start()
        wait_until(lambda: len(saved(tmp_path)) > before, job)  # noqa: B023
        time.sleep(moments.uniform(0, 0.2))
        job.kill()
        job.wait()
    kept = len(saved(tmp_path))
    assert main([*command, f"--out={tmp_path}"]) == 0
    assert f"Found {kept:,} of {COUNT:,}" in capsys.readouterr().err
    np.testing.assert_equal(load_file(tmp_path / "weights.safetensors"), unbroken)
    assert not list(tmp_path.rglob(".jaxcpi-partial-*"))


def test_sigterm_saves_what_was_finished(start, tmp_path):
    job = start("--count=1000000", seconds=3600)
    wait_until(lambda: any(path.stat().st_size for path in tmp_path.glob(".jaxcpi/staged/*.safetensors")), job)
    assert not saved(tmp_path)
    job.terminate()
    assert "To carry on" in job.communicate(timeout=120)[1]
    assert job.returncode == 128 + signal.SIGTERM
    assert saved(tmp_path)
    assert os.listdir(tmp_path) == [".jaxcpi"]


def test_two_hosts_make_the_fleet_of_one_and_one_carries_on_after_a_kill(start, command, unbroken, tmp_path, capsys):
    def check(models):
        for name, found in load_file(tmp_path / "weights.safetensors").items():
            np.testing.assert_allclose(found, unbroken[name][:models], atol=1e-4)

    first, second = two_hosts(start, "--count=301", "--json")
    assert json.loads(first.communicate(timeout=300)[0])["count"] == 301
    assert second.communicate(timeout=300) == ("", "")
    assert (first.returncode, second.returncode) == (0, 0)
    check(301)

    first, second = two_hosts(start)
    wait_until(lambda: saved(tmp_path, 1) and max(saved(tmp_path, 0)) > 300, first)
    second.kill()
    assert "lost another host" in first.communicate(timeout=300)[1]
    assert not saved(tmp_path, 0) & saved(tmp_path, 1)
    kept = len(saved(tmp_path))
    assert main([*command, f"--out={tmp_path}"]) == 0
    assert f"Found {kept:,} of {COUNT:,}" in capsys.readouterr().err
    check(COUNT)


def settings(flags):
    return cluster_settings(build_parser().parse_args(f"audit t.csv --label y --secret a=b {flags}".split()))


def test_hosts_are_joined_only_on_request_and_an_explicit_address_is_all_that_is_used():
    assert settings("") is None
    chosen = settings("--distributed --coordinator 127.0.0.1:5000 --num-processes 2 --process-id 0")
    assert chosen["cluster_detection_method"] == "deactivate"
    assert chosen["coordinator_bind_address"] == "127.0.0.1:5000"


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--process-id 0", "needs --distributed"),
        ("--distributed --num-processes 2", "together"),
        ("--distributed --coordinator 127.0.0.1 --num-processes 2 --process-id 0", "a host and a port"),
        ("--distributed --coordinator 127.0.0.1:5000 --num-processes 2 --process-id 2", "below --num-processes"),
    ],
)
def test_bad_cluster_flags_get_their_cause(flags, message):
    with pytest.raises(ValueError, match=message):
        settings(flags)

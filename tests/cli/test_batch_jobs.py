"""Real processes, which are really killed. Hosts meet on loopback, at an explicit address, with detection off."""

import json
import os
import random
import re
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np
import pytest
from safetensors.numpy import load_file

import jaxcpi
from jaxcpi.cli.cluster import cluster_settings
from jaxcpi.cli.main import build_parser, main
from jaxcpi.storage.address import locate

COUNT = 6144
ROOT = Path(__file__).parents[2]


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

    def process(*flags, seconds=0, devices=2, cwd=None):
        env = {"JAXCPI_CHECKPOINT_SECONDS": str(seconds), "JAX_NUM_CPU_DEVICES": str(devices), "JAX_PLATFORMS": "cpu"}
        env |= {"PYTHONPATH": str(ROOT)} | ({} if cwd is None else {"TMPDIR": str(cwd)})
        line = [sys.executable, "-m", "jaxcpi", *command, f"--out={tmp_path}", *flags]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        started.append(subprocess.Popen(line, env=os.environ | env, cwd=cwd, **pipes))
        return started[-1]

    yield process
    for each in started:
        each.kill()
        each.wait()


def two_hosts(start, *flags, seconds=0):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    joined = ["--distributed", f"--coordinator={address}", "--num-processes=2", *flags]
    return [start(*joined, f"--process-id={host}", devices=1, seconds=seconds) for host in range(2)]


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
    wait_until(lambda: is_training(tmp_path), job)
    assert not saved(tmp_path)
    job.terminate()
    assert "To carry on" in job.communicate(timeout=120)[1]
    assert job.returncode == 128 + signal.SIGTERM
    assert saved(tmp_path)
    assert os.listdir(tmp_path) == [".jaxcpi"]


@pytest.mark.slow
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
    assert first.returncode == 1
    assert not saved(tmp_path, 0) & saved(tmp_path, 1)
    kept = len(saved(tmp_path))
    assert main([*command, f"--out={tmp_path}"]) == 0
    assert f"Found {kept:,} of {COUNT:,}" in capsys.readouterr().err
    check(COUNT)


def is_training(folder):
    return any(path.stat().st_size for path in folder.glob(".jaxcpi/staged-*/*.safetensors"))


@pytest.mark.parametrize(
    ("lost", "how"),
    [
        (0, signal.SIGKILL),
        pytest.param(0, signal.SIGSTOP, marks=pytest.mark.slow),
        pytest.param(1, signal.SIGSTOP, marks=pytest.mark.slow),
    ],
)
def test_a_host_saves_and_exits_with_one_line_when_another_dies_or_falls_silent(
    start, tmp_path, monkeypatch, lost, how
):
    monkeypatch.setenv("JAXCPI_HOST_SECONDS", "21")
    hosts = two_hosts(start, "--count=1000000", seconds=3600)
    wait_until(lambda: is_training(tmp_path), hosts[0])
    time.sleep(0.5)
    assert not saved(tmp_path)
    hosts[lost].send_signal(how)
    told = [line for line in hosts[1 - lost].communicate(timeout=120)[1].splitlines() if "Making shadows" not in line]
    assert hosts[1 - lost].returncode == 1
    assert len(told) == 1 and "lost another host" in told[0], told
    assert saved(tmp_path, 1 - lost)


@pytest.mark.slow
@pytest.mark.parametrize("host", [0, 1])
def test_a_host_that_nobody_joins_exits_with_one_line(start, monkeypatch, host):
    monkeypatch.setenv("JAXCPI_HOST_SECONDS", "6")
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{ours.getsockname()[1]}"
        if host == 0:
            ours.close()
        job = start("--distributed", f"--coordinator={address}", "--num-processes=2", f"--process-id={host}")
        assert re.fullmatch(r"jaxcpi: not all hosts joined within 6 s\..*\n", job.communicate(timeout=120)[1])
    assert job.returncode == 1


@pytest.mark.slow
def test_both_hosts_save_when_the_scheduler_stops_them_and_bad_input_is_told_once(start, tmp_path):
    hosts = two_hosts(start, "--count=1000000", seconds=3600)
    wait_until(lambda: is_training(tmp_path), hosts[0])
    time.sleep(0.5)
    for host in hosts:
        host.terminate()
    assert [host.wait(120) for host in hosts] == [128 + signal.SIGTERM] * 2
    assert saved(tmp_path, 0) and saved(tmp_path, 1)
    hosts = two_hosts(start, "--epochs=2")
    told = [host.communicate(timeout=120)[1] for host in hosts]
    assert [host.returncode for host in hosts] == [2, 2]
    assert told[0].count("\n") == 1 and "--epochs is 8 there" in told[0] and told[1] == ""


def test_any_other_abort_keeps_its_message_and_its_signal():
    code = """if True:
        import os, resource
        from jaxcpi.cli import aborts
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        aborts._SECONDS_FOR_THE_CAUSE = 0.2
        with aborts.on_lost_host(lambda cause: os._exit(1)):
            os.write(2, b"F0101 00:00:00.0 1 allocator.cc:9] Out of memory\\n")
            os.abort()
    """
    job = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, cwd=ROOT)
    assert job.returncode == -signal.SIGABRT and "Out of memory" in job.stderr


@pytest.mark.slow
def test_two_hosts_that_are_killed_again_and_again_finish_a_fleet_in_a_bucket(start, bucket, s3_server, tmp_path):
    """Every round has new working folders, and the server fails or delays one request in seven."""
    seed = int(os.environ.get("JAXCPI_TEST_SEED", 0))
    moments, faults, rounds = random.Random(seed), random.Random(seed), iter(range(100))

    def hosts(out):
        folders = [tmp_path / str(next(rounds)) for _ in range(2)]
        for folder in folders:
            folder.mkdir()
        return two_hosts(
            lambda *f, **k: start(*f, **k, cwd=folders.pop()), f"--out={out}", "--count=40000", seconds=0.2
        )

    def pieces():
        return sum(method == "PUT" and path.endswith("piece.json") for method, path, _ in s3_server.requests)

    def finish(out):
        told = [job.communicate(timeout=600)[1] + f"exit {job.returncode}" for job in hosts(out)]
        assert told[0].endswith("exit 0") and told[1] == "exit 0", told
        return told[0], jaxcpi.load_fleet(str(out)).params()

    befalls = ["500", "503", "drop", "forget", "cut", 0.3]
    s3_server.fault = lambda method, path: faults.choice(befalls) if faults.random() < 1 / 7 else None
    for killed in ([1], [0, 1], [0]):
        before, jobs = pieces(), hosts(f"{bucket}/fleet")
        wait_until(lambda: pieces() > before, jobs[0])  # noqa: B023
        time.sleep(moments.uniform(0, 1))
        for host in killed:
            jobs[host].kill()
        told = [job.communicate(timeout=300)[1] for job in jobs]
        assert [job.returncode for job in jobs] == [-signal.SIGKILL if host in killed else 1 for host in (0, 1)], told
    # As if the job were requeued on another machine, which must see the claim lapse.
    claims = locate(f"{bucket}/fleet/.jaxcpi/claims")
    (name,) = [name for name in claims.names() if name.endswith(".claim")]
    (claims / name).rename(claims / f"elsewhere{name}")
    told, resumed = finish(f"{bucket}/fleet")
    assert "Waiting up to" in told and "damaged" not in told
    assert 0 < int(re.search(r"Found ([\d,]+) of 40,000", told)[1].replace(",", "")) < 40_000
    jax.tree.map(np.testing.assert_array_equal, resumed, finish(tmp_path / "unbroken")[1])


def test_xla_knows_the_flags_that_the_docs_give_for_a_gpu():
    flags = re.search(r"XLA_FLAGS='(.*?)'", (ROOT / "docs" / "scaling.md").read_text())[1]
    line = [sys.executable, "-c", "import jax; jax.devices()"]
    job = subprocess.run(line, env=os.environ | {"XLA_FLAGS": flags, "JAX_PLATFORMS": "cpu"}, capture_output=True)
    assert job.returncode == 0, job.stderr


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

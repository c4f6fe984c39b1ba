"""Running ``jaxcpi`` as a user does, and measuring the whole process."""

import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple


class Finished(NamedTuple):
    seconds: float
    cpu_seconds: float
    peak_mb: float
    stdout: str
    lines: list[tuple[float, str]]
    """Each line of stderr, with the CPU seconds used until then. Needs Linux."""


def run_jaxcpi(words: Sequence[object], cache: Path, checkout: Path | None = None) -> Finished:
    """``cache`` holds the compiled programs. With an empty one, this is a first run.

    ``checkout`` is a folder with another version of jaxcpi, to run in place of this one.
    """
    environment = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    environment["XDG_CACHE_HOME"] = str(cache)
    command = [sys.executable, "-m", "jaxcpi", *map(str, words)]
    with tempfile.TemporaryFile("w+") as stdout:
        began = time.perf_counter()
        child = subprocess.Popen(
            command, stdout=stdout, stderr=subprocess.PIPE, text=True, env=environment, cwd=checkout
        )
        assert child.stderr is not None
        with child.stderr, ThreadPoolExecutor(1) as watcher:
            peak = watcher.submit(_peak_mb, child.pid)
            lines = [(_cpu_seconds(child.pid), line.rstrip()) for line in child.stderr]
        _, status, usage = os.wait4(child.pid, 0)
        seconds, child.returncode = time.perf_counter() - began, os.waitstatus_to_exitcode(status)
        if child.returncode not in (0, 3):
            raise RuntimeError("\n".join(line for _, line in lines[-20:]))
        stdout.seek(0)
        return Finished(seconds, usage.ru_utime + usage.ru_stime, peak.result(), stdout.read(), lines)


def _peak_mb(pid: int) -> float:
    """Watched until the process ends. ``ru_maxrss`` would count the parent's memory from before the exec."""
    peak = 0
    while found := re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{pid}/status").read_text()):
        peak = int(found[1])
        time.sleep(0.02)
    return peak / 1024


def _cpu_seconds(pid: int) -> float:
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")

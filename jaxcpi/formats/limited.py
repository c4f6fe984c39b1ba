"""Running a library on a stranger's file in a child process, with limits on CPU time and memory.

A small file can make a library loop forever, take all memory, or crash, and no signal handler of Python's runs
meanwhile. Importing a library takes seconds, so one server process does that once, and forks a fresh child for each
call. The limits guard against accidents and exhaustion. They are no sandbox.
"""

import atexit
import json
import os
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Sequence
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import Any

CPU_SECONDS, CPU_SECONDS_PER_MB = 5, 2
MEMORY_BYTES, MEMORY_PER_BYTE = 1_000_000_000, 40
_IDLE_SECONDS = 60
"""After so long without a call, the server ends, and gives its memory back."""
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_ENVIRONMENT = _ONE_THREAD | {"ORT_DISABLE_TELEMETRY": "1"}


class Aborted(Exception):
    """The child was stopped by a limit, or crashed. The text says which, to follow "the call"."""


def call_limited(module: str, function: str, arguments: Sequence[Any], libraries: Sequence[str], size: int) -> Any:
    """``module.function(*arguments)``, whose arguments and result must be JSON values.

    Args:
        module: Its name.
        function: Its name.
        arguments: As a rule, paths.
        libraries: Modules to import before the limits apply. Those that are not installed are passed over.
        size: Of the files in bytes. The limits grow with it.

    Raises:
        Aborted: If the call did not return.
    """
    seconds, memory = CPU_SECONDS + CPU_SECONDS_PER_MB * size // 10**6, MEMORY_BYTES + MEMORY_PER_BYTE * size
    with tempfile.TemporaryDirectory(prefix="jaxcpi-") as folder:
        result = Path(folder, "result.json")
        job = {"module": module, "function": function, "arguments": list(arguments), "libraries": list(libraries)}
        ending = _SERVER.run(job | {"result": str(result), "seconds": seconds, "memory": memory})
        if ending == "returned":
            return json.loads(result.read_bytes())
    if ending == "time":
        raise Aborted(f"took over {seconds:,} s of CPU time")
    raise Aborted(f"needed over {memory / 1e9:.1f} GB of memory" if ending == "memory" else "crashed")


class _Server:
    def __init__(self) -> None:
        self._process: subprocess.Popen[str] | None = None
        self._owner, self._last_used, self._lock = 0, 0.0, threading.Lock()

    def run(self, job: dict[str, Any]) -> str:
        with self._lock:
            process = self._started()
            assert process.stdin is not None and process.stdout is not None
            # A child that sleeps uses no CPU time. A busy machine may stretch a sound call, hence the wide margin.
            watchdog = threading.Timer(120 + 20 * job["seconds"], self.stop)
            watchdog.start()
            ending = ""
            try:
                with suppress(OSError):
                    print(json.dumps(job), file=process.stdin, flush=True)
                    ending = process.stdout.readline().strip()
            finally:
                self._last_used, overdue = time.monotonic(), self._process is None
                watchdog.cancel()
                if not ending:
                    self.stop()
            return "time" if overdue else ending

    def _started(self) -> "subprocess.Popen[str]":
        recent = time.monotonic() - self._last_used < _IDLE_SECONDS / 2
        if self._process is None or self._owner != os.getpid() or self._process.poll() is not None or not recent:
            self.stop()
            # The folder that the user is in may be the stranger's, so nothing is imported from there.
            root, paths = Path(__file__).resolve().parents[2], [Path(path).resolve() for path in sys.path]
            paths = [path for path in (*paths, root) if path == root or path != Path.cwd()]
            self._owner = os.getpid()
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                text=True,
                env=os.environ | _ENVIRONMENT | {"PYTHONPATH": os.pathsep.join(map(str, paths))},
                start_new_session=True,
            )
        return self._process

    def stop(self) -> None:
        process, self._process = self._process, None
        if process is None or self._owner != os.getpid():
            return
        if process.poll() is None and hasattr(os, "killpg"):
            with suppress(OSError):
                os.killpg(process.pid, signal.SIGKILL)
        process.kill()
        with suppress(OSError), process:  # Closes its pipes, and waits for it.
            pass


_SERVER = _Server()
atexit.register(_SERVER.stop)
_OUT_OF_MEMORY = 3


def _serve() -> None:
    answers = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)  # Whatever a library prints must not be taken for an answer.
    alarm = getattr(signal, "alarm", lambda seconds: 0)
    while line := sys.stdin.readline():
        alarm(0)
        job = json.loads(line)
        for name in (job["module"], *job["libraries"]):
            with suppress(ImportError):
                import_module(name)
        # Windows has neither fork nor resource limits. There the caller's watchdog is the only limit.
        status = _call_in_child(job) if hasattr(os, "fork") else _call(job)
        endings = {0: "returned", _OUT_OF_MEMORY: "memory", -getattr(signal, "SIGXCPU", 24): "time"}
        print(endings.get(status, "crashed"), file=answers, flush=True)
        alarm(_IDLE_SECONDS)


def _call_in_child(job: dict[str, Any]) -> int:
    if child := os.fork():
        return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    status = 1
    try:
        import resource

        limits = {
            resource.RLIMIT_CORE: 0,
            resource.RLIMIT_CPU: job["seconds"],
            resource.RLIMIT_AS: _address_space() + job["memory"],
        }
        for kind, limit in limits.items():
            hard = resource.getrlimit(kind)[1]
            with suppress(ValueError):  # macOS refuses a limit on memory.
                resource.setrlimit(kind, (limit if hard == resource.RLIM_INFINITY else min(limit, hard), hard))
        status = _call(job)
    finally:
        os._exit(status)


def _address_space() -> int:
    """How many bytes the process has mapped, or 0 where the system does not tell."""
    with suppress(OSError):
        return int(Path("/proc/self/statm").read_text().split()[0]) * os.sysconf("SC_PAGE_SIZE")
    return 0


def _call(job: dict[str, Any]) -> int:
    try:
        result = getattr(import_module(job["module"]), job["function"])(*job["arguments"])
    except MemoryError:
        return _OUT_OF_MEMORY
    Path(job["result"]).write_text(json.dumps(result))
    return 0


if __name__ == "__main__":
    _serve()

"""A signal at an awkward moment, or a reader that has gone, gives no crash and no traceback."""

import os
import subprocess
import sys

import pytest

from tests.cli.test_batch_jobs import ROOT

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
WHILE_JAXLIB_LOADS = """
import signal, sys, time
from jaxcpi.cli.stopping import Stopped, stoppable

def signal_once(frame, event, argument):
    # Python code that jaxlib's compiled module calls as it sets itself up.
    loader = frame.f_back and frame.f_back.f_back
    if event == "call" and loader and loader.f_code.co_name in ("create_module", "exec_module"):
        loading = loader.f_locals.get("self")
        if type(loading).__name__ == "ExtensionFileLoader" and loading.name.startswith("jaxlib"):
            sys.setprofile(None)
            signal.raise_signal(signal.SIGTERM)
            print("the module goes on loading", flush=True)

try:
    with stoppable():
        sys.setprofile(signal_once)
        import jax
        time.sleep(30)
except Stopped as stop:
    sys.exit(stop.code)
"""
IN_A_COPY = """
import os, signal
from jaxcpi.cli.stopping import stoppable

with stoppable():
    if not os.fork():
        signal.raise_signal(signal.SIGINT)
        signal.raise_signal(signal.SIGTERM)
        os._exit(0)
    print(os.waitstatus_to_exitcode(os.wait()[1]))
"""


def python(*words, **streams):
    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | streams
    return subprocess.run([sys.executable, *map(str, words)], cwd=ROOT, text=True, timeout=120, **streams)


def test_a_signal_waits_until_a_compiled_module_has_loaded():
    job = python("-c", WHILE_JAXLIB_LOADS)
    assert (job.returncode, job.stdout, job.stderr) == (143, "the module goes on loading\n", "")


def test_a_forked_copy_leaves_ctrl_c_to_its_parent_and_ends_quietly_on_sigterm():
    job = python("-c", IN_A_COPY)
    assert (job.stdout, job.stderr) == ("-15\n", "")


@pytest.mark.parametrize(("command", "code"), [("inspect", 0), ("survey --label accepts", 0), ("survey --label no", 2)])
def test_a_reader_that_has_gone_changes_no_exit_code(loans, tmp_path, command, code):
    loans[:1000].to_csv(table := tmp_path / "loans.csv", index=False)
    reading, writing = os.pipe()
    os.close(reading)
    with open(writing) as pipe:
        assert python("-m", "jaxcpi", *command.split(), table, stdout=pipe, stderr=pipe).returncode == code

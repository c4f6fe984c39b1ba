import os
import shutil
import subprocess
from pathlib import Path

import pytest

from jaxcpi.cli.cluster import cluster_settings
from jaxcpi.cli.main import build_parser

STAND_INS = {
    "jaxcpi": "printf '%s\\n' \"$@\"",
    "srun": 'shift; "$@"',
    "gcloud": '[[ " $* " == *" --worker=all "* ]] && last=${!#} && bash -c "${last#--command=}"',
}


@pytest.mark.skipif(shutil.which("bash") is None, reason="needs bash")
@pytest.mark.parametrize("script", ["launch_slurm.sh", "launch_tpu.sh"])
def test_a_launcher_hands_each_host_the_command_as_it_was_typed(script, tmp_path):
    for name, body in STAND_INS.items():
        (tmp_path / name).write_text(f"#!/usr/bin/env bash\n{body}\n")
        (tmp_path / name).chmod(0o755)
    typed = ["shadows", "my table.csv", "--label", "it's $y", "--secret", "age>50", "--count", "9", "--out", "o"]
    env = {"PATH": f"{tmp_path}:{os.environ['PATH']}", "TPU_NAME": "t", "ZONE": "z", "PROJECT_ID": "p"}
    command = ["bash", Path(__file__).parents[2] / "scripts" / script, *typed]
    got = subprocess.run(command, env=env, cwd=tmp_path, capture_output=True, text=True, check=True).stdout.splitlines()
    assert got == [*typed, "--distributed"]
    assert cluster_settings(build_parser().parse_args(got)) is not None

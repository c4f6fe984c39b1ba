import platform
import subprocess
import sys

import pytest

# Freeing the first block teaches glibc to keep the second.
KEPT_MEGABYTES = """
import resource
from jaxcpi.api.runtime import hand_back_large_blocks

def resident():
    with open("/proc/self/statm") as counts:
        return int(counts.read().split()[1]) * resource.getpagesize() / 2**20

{}
before = resident()
for megabytes in (24, 16):
    block = b"x" * (megabytes << 20)
    del block
print(resident() - before)
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="Other allocators have other habits.")
def test_a_freed_block_goes_back_to_the_system():
    def kept(setting):
        return float(subprocess.check_output([sys.executable, "-c", KEPT_MEGABYTES.format(setting)]))

    assert kept("hand_back_large_blocks()") < 4 < kept("")

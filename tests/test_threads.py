"""Limits on the libraries' own threads."""

import subprocess
import sys

PROGRAM = """
from threadpoolctl import threadpool_info, threadpool_limits
from jaxcpi.threads import thread_limit

with thread_limit(1):
    import numpy, sklearn.ensemble
threadpool_limits(2)
with thread_limit(1):
    print({each["num_threads"] for each in threadpool_info()})
print({each["num_threads"] for each in threadpool_info()})
"""


def test_a_limit_reaches_libraries_that_were_imported_after_the_last_one_and_is_lifted():
    assert subprocess.check_output([sys.executable, "-c", PROGRAM], text=True).split() == ["{1}", "{2}"]

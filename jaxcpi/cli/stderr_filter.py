"""A program of its own that passes on what native code writes to stderr, except XLA's account of a lost host.

That goes to stdout as one line. As a process, it needs no interpreter lock, and outlives a crash whose cause it shows.
"""

import os
import re
import signal
import sys
import time

_OF_COORDINATION = re.compile(rb"[IWEF][0-9]{4} [0-9:.]+ +[0-9]+ (coordination_\w+\.cc|client\.(h|cc)):[0-9]+\] (.*)")
_LOGGED = re.compile(rb"[IWEF][0-9]{4} [0-9:.]+ ")
_SAME_MESSAGE_SECONDS = 0.2


def sift() -> None:
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)
    muted_until, lost = 0.0, False
    for line in sys.stdin.buffer:
        if found := _OF_COORDINATION.match(line):
            muted_until = time.monotonic() + _SAME_MESSAGE_SECONDS
            if line.startswith(b"F") and not lost:
                lost = True
                os.write(1, found[3].rpartition(b"absl::Status: ")[2][:400] + b"\n")
        elif not lost and (_LOGGED.match(line) or time.monotonic() > muted_until):
            os.write(2, line)


if __name__ == "__main__":
    sift()

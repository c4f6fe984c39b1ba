"""Saying how long work will take."""

import time

from jaxcpi.progress import Progress

_LONG = 60
_ENOUGH_TO_TELL = 5


def in_words(seconds: float) -> str:
    if seconds < 90:
        return "under a minute" if seconds < 45 else "about a minute"
    return f"about {seconds / 60:.0f} minutes" if seconds < 5400 else f"about {seconds / 3600:.1f} hours"


def announcing(progress: Progress) -> Progress:
    """Passes all on, and says once for a long stage how long it will take, as soon as its first models show that."""
    starts: dict[str, tuple[float, int] | None] = {}

    def tell(stage: str, done: int, total: int) -> None:
        progress(stage, done, total)
        # The pace counts from the first models on, since these also wait for compiling.
        if total and done and (start := starts.setdefault(stage, (time.monotonic(), done))) and done > start[1]:
            spent = time.monotonic() - start[0]
            if spent > _ENOUGH_TO_TELL:
                starts[stage] = None
                if (left := spent / (done - start[1]) * (total - done)) > _LONG:
                    progress(f"{stage} will take {in_words(left)} more.", 0, 0)

    return tell

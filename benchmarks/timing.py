"""Clocks. The work must return only once its results are on the host."""

import time
from collections.abc import Callable
from typing import Any

import jax


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    began = time.perf_counter()
    result = work()
    return time.perf_counter() - began, result


def without_compiling(work: Callable[..., Any], *arguments: Any) -> tuple[float, float, Any]:
    """The seconds of running, those of compiling, and the result."""
    compiling: list[float] = []

    def listen(event: str, seconds: float, **_: Any) -> None:
        compiling.append(seconds * event.endswith(("backend_compile_duration", "to_mlir_module_duration")))

    jax.monitoring.register_event_duration_secs_listener(listen)
    seconds, result = timed(lambda: work(*arguments))
    jax.monitoring.unregister_event_duration_listener(listen)
    return seconds - sum(compiling), sum(compiling), result

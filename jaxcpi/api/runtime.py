"""Process-wide settings. The command line and ``speed_up`` change them; importing the library does not."""

import ctypes
import os
import sys
from pathlib import Path

# From glibc's malloc.h.
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


def speed_up() -> bool:
    """Give this process the command line's pace: a JAX device per core, faster products and a compilation cache.

    Call it before JAX's first operation. It leaves alone what you have set yourself.

    Returns:
        False if it came too late, and changed nothing.
    """
    import jax

    from jaxcpi.fleet.cpu.kernel import tile_products

    if jax.config.values["jax_num_cpu_devices"] < 0 and "device_count" not in os.environ.get("XLA_FLAGS", ""):
        try:
            jax.config.update("jax_num_cpu_devices", _cores())
        except RuntimeError:  # Called from a program that already uses JAX: keep its devices.
            return False
    tile_products()
    keep_compiled()
    return True


def keep_compiled() -> None:
    """Keep compiled programs in the user's cache folder, unless a cache is set already."""
    import jax

    if jax.config.values["jax_compilation_cache_dir"] is None and (cache := _cache_folder()):
        jax.config.update("jax_compilation_cache_dir", str(cache))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def hand_back_large_blocks() -> None:
    """glibc learns to keep freed blocks of up to 32 MB for each thread, so a long job's memory would creep up."""
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        mallopt(_M_MMAP_THRESHOLD, 4 << 20)
        mallopt(_M_TRIM_THRESHOLD, 8 << 20)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _cache_folder() -> Path | None:
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxcpi"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return None
    return folder if os.access(folder, os.W_OK) else None

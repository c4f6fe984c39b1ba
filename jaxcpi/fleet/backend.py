"""Every choice that depends on the kind of device. No other module asks which platform it runs on.

A CPU is fastest on a few models at a time, which stay in its caches, and needs several workarounds for XLA's CPU
compiler. A GPU or TPU is fastest on as many models as its memory holds. The choices change results only by rounding.
"""

import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
from jax.sharding import Mesh

Options = tuple[tuple[str, Any], ...]
"""Options for XLA's CPU compiler. Other platforms ignore them."""

QUICK_TO_COMPILE: Options = ()
"""For a program of many small parts. XLA's older emitters, where a release has them, compile it in half the time."""
if jax.__version_info__[:2] == (0, 10):
    QUICK_TO_COMPILE = (
        ("xla_cpu_use_fusion_emitters", False),
        # XLA splits a program in 32 parts by default, which pays off only with as many cores.
        ("xla_cpu_parallel_codegen_split_count", min(os.cpu_count() or 1, 32)),
    )

# LLVM's higher levels take half as long again to compile, and the programs run no faster.
_CPU_OPTIONS = {"xla_cpu_prefer_vector_width": 512, "xla_backend_optimization_level": 1}
_CPU_CACHE_BYTES = 3 << 20
_CPU_MEMORY_BYTES = 256 << 20
_CPU_MOST_MODELS = 128
_ACCELERATOR_MEMORY_SHARE = 0.25
_ACCELERATOR_MOST_MODELS = 4096
_ASSUMED_MEMORY_BYTES = 8 << 30
# Models × features × the smaller of the two. The host fits a smaller ridge in less time than compiling takes.
_LARGE_FIT = 1 << 30


@dataclass(frozen=True)
class Backend:
    """The devices of a mesh, and how to use them."""

    platform: str
    devices: int = 1
    memory: int = _ASSUMED_MEMORY_BYTES
    """In bytes, of each accelerator."""

    @property
    def cpu_paths(self) -> bool:
        """Whether to use the code in ``fleet/cpu``: whole-training kernels, and continuous batching."""
        return self.platform == "cpu"

    @property
    def has_own_memory(self) -> bool:
        """Whether arrays must be copied to reach the host, so that it pays to leave them on the devices."""
        return self.platform != "cpu"

    def compiler_options(self, options: Options) -> dict[str, Any] | None:
        return _CPU_OPTIONS | dict(options) if self.platform == "cpu" else None

    def models_per_device(self, hot_bytes: int, cold_bytes: int = 0) -> int:
        """How many models a device should hold at once. It is a power of two.

        ``hot_bytes`` are the bytes per model that every step touches, and ``cold_bytes`` are the rest.
        """
        total = max(hot_bytes + cold_bytes, 1)
        if self.platform == "cpu":
            fit = min(_CPU_CACHE_BYTES // max(hot_bytes, 1), _CPU_MEMORY_BYTES // total, _CPU_MOST_MODELS)
        else:
            fit = min(int(self.memory * _ACCELERATOR_MEMORY_SHARE) // total, _ACCELERATOR_MOST_MODELS)
        return 1 << max(fit, 1).bit_length() - 1

    def batch_size(self, on_cpu: int, models: int, model_bytes: Callable[[], int]) -> int:
        """How many of ``models`` one device takes at a time.

        A CPU takes the fixed number ``on_cpu``, so that fleets of any size share one compiled program. An accelerator
        takes its whole share, as far as its memory allows. Only then is ``model_bytes`` called.
        """
        if self.platform == "cpu":
            return on_cpu
        return min(self.models_per_device(model_bytes()), max(-(-models // self.devices), 1))

    def planned_models(self, models: int) -> int:
        """The fleet size to plan training chunks for. On a CPU it is fixed, so that an audit compiles them once."""
        return max(32, 4 * self.devices) if self.platform == "cpu" else models

    def fits_on_device(self, models: int, features: int) -> bool:
        """Whether a regression of this size is fitted on the device, and not with NumPy."""
        return self.platform != "cpu" and models * features * min(models, features) >= _LARGE_FIT


def backend_of(mesh: Mesh) -> Backend:
    platform, memory = describe_device(mesh)
    return Backend(platform, mesh.size, memory)


def describe_device(mesh: Mesh) -> tuple[str, int]:
    """The platform of the mesh's devices, and the bytes of memory that each has."""
    device = mesh.local_devices[0]
    return device.platform, (device.memory_stats() or {}).get("bytes_limit", _ASSUMED_MEMORY_BYTES)


def default_backend() -> Backend:
    """One device of JAX's default platform."""
    return Backend(jax.default_backend())


def by_platform(*arguments: Any, cpu: Callable[..., Any], other: Callable[..., Any]) -> Any:
    """Inside a traced function: call ``cpu`` or ``other``, by the platform that the program is later compiled for."""
    return jax.lax.platform_dependent(*arguments, cpu=cpu, default=other)

"""Where and how a study runs. None of it changes a result beyond rounding."""

from dataclasses import dataclass, field

from jax.sharding import Mesh

from jaxcpi.fleet.mesh import default_mesh
from jaxcpi.fleet.store import Store, no_store
from jaxcpi.progress import Progress, silent


@dataclass(frozen=True, kw_only=True, eq=False)
class Runtime:
    mesh: Mesh = field(default_factory=default_mesh)
    store: Store = no_store
    progress: Progress = silent

    def say(self, notice: str) -> None:
        self.progress(notice, 0, 0)

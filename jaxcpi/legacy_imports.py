"""Modules that have moved. Pickles name modules and classes, so the old names must go on importing."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_MOVED: dict[str, tuple[str, dict[str, str]]] = {
    # The old module: the new one, and the classes that were renamed.
    "study.encoding_step": ("formats.steps", {}),
    "study.fitting": ("formats.steps", {}),
    "study.fleet_attack": ("study.shadows.attack", {}),
    "fleet.approximate": ("fleet.influence.approximate", {}),
    "fleet.solve": ("fleet.influence.solve", {}),
    "formats.arrays": ("formats.safetensors.read", {}),
    "formats.estimator": ("formats.sklearn.release", {}),
    "formats.flax_network": ("formats.flax.release", {}),
    "formats.network": ("formats.flax.architecture", {"Described": "Architecture"}),
    "formats.place": ("formats.objects.place", {}),
    "formats.stored": ("formats.objects.walk", {"Stored": "StoredContents"}),
    "formats.stored_fleet": ("formats.flax.fleet", {}),
}


class _MovedModules:
    """Python asks it last, and it answers only for the names above."""

    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        known = name.startswith("jaxcpi.") and name.removeprefix("jaxcpi.") in _MOVED
        return ModuleSpec(name, self) if known else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        home, renamed = _MOVED[module.__name__.removeprefix("jaxcpi.")]
        names = {name: value for name, value in vars(import_module(f"jaxcpi.{home}")).items() if name[:2] != "__"}
        vars(module).update(names, **{old: names[new] for old, new in renamed.items()})


def keep_old_names() -> None:
    sys.meta_path.append(_MovedModules())

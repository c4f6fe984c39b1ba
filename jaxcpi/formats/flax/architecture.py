"""``network.json``: what a stored fleet's network is, where it is not the MLP that classifies a table."""

import json
from typing import Any, NamedTuple

import flax.linen as nn

from jaxcpi.data.dataset import Dataset
from jaxcpi.data.encoder import Encoder
from jaxcpi.errors import InputError
from jaxcpi.formats.description import DESCRIPTION, WEIGHTS, check_format, read_description
from jaxcpi.formats.flax.fleet_checkpoint import open_weights
from jaxcpi.formats.flax.fleet_files import NETWORK, open_folder, stored_shapes
from jaxcpi.formats.flax.pytree import flatten_tree, unflatten_tree
from jaxcpi.models.cnn import CNN
from jaxcpi.models.mlp import MLP
from jaxcpi.storage.address import Location, is_file

_KINDS = {"mlp": (MLP, ("hidden",)), "cnn": (CNN, ("channels", "hidden"))}


class Architecture(NamedTuple):
    """A stored fleet of any network."""

    folder: Location
    model: nn.Module | None
    """None for a user's own module, whose code is not stored."""
    encoder: Encoder | None
    label: str
    classes: tuple[str, ...]
    input_shape: tuple[int, ...]
    outline: Any
    shapes: dict[str, tuple[int, ...]]
    """Each array's shape, with the models' axis."""
    target: dict[str, float] | None = None
    download: Any = None
    """The temporary directory that ``folder`` is, if the fleet is a checkpoint that was fetched from a bucket."""


def describe_network(model: nn.Module, dataset: Dataset) -> dict[str, Any] | None:
    if type(model) is MLP and dataset.encoder is not None and dataset.target is None:
        return None
    shape: dict[str, Any] = {"input_shape": list(dataset.x.shape[1:])}
    if dataset.target is not None:
        shape["target"] = {"mean": dataset.target.mean, "scale": dataset.target.scale}
    return describe_module(model) | shape


def describe_module(model: nn.Module) -> dict[str, Any]:
    for kind, (network, names) in _KINDS.items():
        if type(model) is network:
            return {"kind": kind, **{name: list(getattr(model, name)) for name in names}}
    return {"kind": "custom", "name": type(model).__qualname__}


def read_fleet(folder: Location) -> Architecture:
    described = _any_network(folder) if is_file(folder / NETWORK) else _mlp(folder)
    counts = {shape[:1] for shape in described.shapes.values()}
    if len(counts) != 1 or counts <= {(), (0,)}:
        raise InputError(f"{folder / WEIGHTS} is damaged: its arrays do not hold one number of models.")
    return described


def _mlp(folder: Location) -> Architecture:
    stored = open_folder(folder)
    if stored.count is None:
        raise InputError(f"{folder} holds one model. Give the folder of `jaxcpi shadows`.")
    model, outline = MLP(stored.hidden, len(stored.classes)), flatten_tree(stored.params(0, 0))[0]
    shapes = stored_shapes(folder / WEIGHTS)
    return Architecture(
        folder, model, stored.encoder, stored.label, stored.classes, (stored.encoder.width,), outline, shapes
    )


def _any_network(folder: Location) -> Architecture:
    path = folder / NETWORK
    try:
        stored = json.loads(path.read_text(encoding="utf-8-sig"))
        check_format(stored.get("format"), path)
        label, classes, names = str(stored["label"]), tuple(map(str, stored["classes"])), []  # type: ignore[var-annotated]
        unflatten_tree(stored["params"], names.append)
        input_shape, model = tuple(map(int, stored["input_shape"])), None
        target = {name: float(stored["target"][name]) for name in ("mean", "scale")} if "target" in stored else None
        if stored["kind"] != "custom":
            network, settings = _KINDS[stored["kind"]]
            model = network(classes=len(classes) or 1, **{name: tuple(map(int, stored[name])) for name in settings})
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
        raise InputError(f"{path} is damaged ({type(error).__name__}: {error}).") from None
    with open_weights(folder) as file:
        shapes = file.shapes
    if sorted(names) != sorted(shapes):
        raise InputError(f"{folder / WEIGHTS} does not fit {NETWORK}. The two files must come from the same run.")
    encoder = read_description(folder / DESCRIPTION)[0] if is_file(folder / DESCRIPTION) else None
    return Architecture(folder, model, encoder, label, classes, input_shape, stored["params"], shapes, target)

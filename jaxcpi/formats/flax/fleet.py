"""A stored fleet in Python, read only as far as it is asked for."""

import io
import json
import math
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import flax.linen as nn
import jax
import numpy as np
import pandas as pd
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxcpi.data.images import images_for
from jaxcpi.data.inputs import read_inputs
from jaxcpi.errors import InputError, whole_number
from jaxcpi.formats.description import DESCRIPTION, FORMAT, MOST_MODELS
from jaxcpi.formats.flax.architecture import Architecture, describe_module, read_fleet
from jaxcpi.formats.flax.fleet_checkpoint import is_checkpoint, open_weights, write_checkpoint
from jaxcpi.formats.flax.fleet_files import MODELS, NETWORK, read_rates
from jaxcpi.formats.flax.orbax_arrays import LazyArray
from jaxcpi.formats.flax.pytree import flatten_tree, unflatten_tree
from jaxcpi.models.mlp import Params
from jaxcpi.models.own import adapt
from jaxcpi.storage.address import Address, download, is_file, locate
from jaxcpi.storage.remote import Remote
from jaxcpi.tables.options import ReadOptions


class Fleet:
    """What ``load_fleet`` returns. ``fleet[start:stop]`` is a fleet of those models, and reads nothing."""

    def __init__(self, described: Architecture, models: range) -> None:
        self._described, self._models = described, models
        self.model = described.model
        """The Flax module. It is None for your own, unless you gave it to ``load_fleet``."""
        self.label = described.label
        self.classes = described.classes
        self.target = described.target
        """For a regression, the ``mean`` and ``scale`` that turn a model's output into the label's units."""

    def __len__(self) -> int:
        return len(self._models)

    def __getitem__(self, part: slice) -> "Fleet":
        if not isinstance(part, slice) or part.step not in (None, 1):
            raise TypeError(f"A fleet takes a slice without a step, such as fleet[10:20], not {part!r}.")
        return Fleet(self._described, self._models[part])

    def __repr__(self) -> str:
        return f"<jaxcpi.Fleet of {len(self):,} models in {self._described.folder}>"

    def rates(self, secret: int = 0) -> np.ndarray:
        """Each model's rate of the secret with that place among those that the fleet was trained with."""
        column = f"rate{secret + 1}" if secret else "rate"
        return read_rates(self._described.folder, _count(self._described), column)[self._models.start :][: len(self)]

    def references(self) -> np.ndarray:
        """For each model, the one that it is a near copy of, which for a brief model is itself.

        It is -1 for a model that was trained in full, or stepped all the way to its own optimum.
        """
        folder = self._described.folder
        try:
            names = (folder / MODELS).read_bytes().partition(b"\n")[0].strip().split(b",")
        except FileNotFoundError:
            names = []
        if b"reference" not in names or b"steps" in names:
            return np.full(len(self), -1)
        return read_rates(folder, _count(self._described), "reference")[self._models.start :][: len(self)].astype(int)

    def params(self, mesh: Mesh | None = None) -> Params:
        """The parameters, with a leading axis over the models: NumPy arrays, or JAX arrays on ``mesh``.

        On a mesh, each host reads only its own devices' models. They are split over as many of the mesh's axes, from
        the first on, as divide their number evenly, and are copied along the rest.
        """

        def load(file: Any, name: str) -> Any:
            if mesh is None:
                return file.read(name, self._models)
            sizes = list(mesh.shape.values())
            axes = tuple(axis for n, axis in enumerate(mesh.axis_names) if len(self) % math.prod(sizes[: n + 1]) == 0)
            return jax.make_array_from_callback(
                (len(self), *self._described.shapes[name][1:]),
                NamedSharding(mesh, PartitionSpec(axes or None)),
                lambda index: file.read(name, self._models[index[0]]),  # type: ignore[index]
            )

        with open_weights(self._described.folder) as file:
            return unflatten_tree(self._described.outline, lambda name: load(file, name))

    def save(self, folder: Address) -> None:
        """Write these models as a plain Orbax checkpoint of ``params()``, to a new or empty folder.

        Orbax restores it onto any mesh, without jaxcpi, and ``load_fleet`` opens it again with its rates and its
        encoder. The weights pass through memory a block at a time. On several hosts, call it on one of them.

        Args:
            folder: A path, or a ``gs://``, ``s3://`` or ``file://`` address.
        """
        described, files = self._described, self._descriptions()
        if not len(self):
            raise InputError("This slice of the fleet has no models to save.")
        with open_weights(described.folder) as file:

            def read(name: str, rows: range) -> np.ndarray:
                return file.read(name, self._models[rows.start : rows.stop])

            def lazy(name: str) -> LazyArray:
                return LazyArray((len(self), *described.shapes[name][1:]), np.dtype(np.float32), partial(read, name))

            write_checkpoint(locate(folder), unflatten_tree(described.outline, lazy), files)

    def _descriptions(self) -> dict[str, bytes]:
        """The files that describe these models, by name."""
        described, folder = self._described, self._described.folder
        self.rates()  # Refuses a list of models that is missing or damaged.
        files = {name: (folder / name).read_bytes() for name in (DESCRIPTION, NETWORK) if is_file(folder / name)}
        if NETWORK not in files:
            assert described.model is not None
            network = {
                "format": FORMAT,
                "label": self.label,
                "classes": list(self.classes),
                "params": described.outline,
            }
            network |= describe_module(described.model) | {"input_shape": list(described.input_shape)}
            files[NETWORK] = (json.dumps(network) + "\n").encode()
        models = pd.read_csv(io.BytesIO((folder / MODELS).read_bytes()), dtype=object).iloc[self._models]
        if "reference" in models:
            # References are counted from the slice's start. One that lies before it gets a number past its end.
            numbers = read_rates(folder, _count(described), "reference")[self._models].astype(int)
            models["reference"] = np.where(numbers < 0, -1, (numbers - self._models.start) % _count(described))
        return files | {MODELS: models.to_csv(index=False, lineterminator="\n").encode()}

    def chunks(self, size: int) -> Iterator["Fleet"]:
        """The fleet in parts of at most ``size`` models."""
        size = whole_number("size", size, 1, MOST_MODELS)
        return (self[start : start + size] for start in range(0, len(self), size))

    def transform(self, data: Any, *, reading: ReadOptions | None = None) -> np.ndarray:
        """The models' inputs for a path or a frame, or for images."""
        encoder, shape = self._described.encoder, self._described.input_shape
        return images_for(data, shape) if encoder is None else encoder.transform(read_inputs(data, encoder, reading))


def load_fleet(folder: Address, *, model: Any = None) -> Fleet:
    """Open the folder of ``shadows`` or of ``Fleet.save``, without reading the weights yet.

    A checkpoint from ``Fleet.save`` that lies in a bucket is first copied to ``TMPDIR``, for as long as it is in use.

    Args:
        folder: The folder, as a path or as a ``gs://``, ``s3://`` or ``file://`` address.
        model: For a fleet that was trained with ``model=``, the same again. Its code is not stored.
    """
    place = locate(folder)
    if isinstance(place, Remote) and is_checkpoint(place):
        copy = tempfile.TemporaryDirectory(prefix="jaxcpi-")
        download(place, list(place.listing()), Path(copy.name))
        described = read_fleet(Path(copy.name))._replace(download=copy)
    else:
        described = read_fleet(place)
    if model is not None:
        rows = np.zeros((2, *described.input_shape), np.float32)
        described = described._replace(model=adapt(model, rows, len(described.classes) or 1))
    if described.model is not None:
        _check_fits(described.model, described)
    return Fleet(described, range(_count(described)))


def _count(described: Architecture) -> int:
    return next(iter(described.shapes.values()))[0]


def _check_fits(model: nn.Module, described: Architecture) -> None:
    row = jax.ShapeDtypeStruct((1, *described.input_shape), np.float32)
    try:
        params = jax.eval_shape(lambda x: model.init(jax.random.key(0), x), row)["params"]
    except Exception as error:
        raise InputError(f"The model cannot take this fleet's inputs ({type(error).__name__}: {error}).") from error
    wanted = {name: leaf.shape for name, leaf in flatten_tree(nn.meta.unbox(params))[1].items()}
    found = {name: shape[1:] for name, shape in described.shapes.items()}
    for name in sorted(wanted.keys() | found.keys()):
        if wanted.get(name) != found.get(name):
            raise InputError(
                f"The model does not fit the weights in {described.folder}: its {name} is "
                f"{wanted.get(name, 'absent')}, and the stored one is {found.get(name, 'absent')}."
            )

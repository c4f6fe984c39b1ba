"""What a network's named arrays state: the statistics of batch norms, and of layers that standardize the inputs."""

import os
import re
from collections.abc import Callable, Mapping

import numpy as np

from jaxcpi.errors import InputError
from jaxcpi.formats.format import FilePath
from jaxcpi.formats.scanning.columns import TracedColumns, add_moments, add_running_moments, named, numbered
from jaxcpi.formats.statement import BY_NAME, ScanResult
from jaxcpi.tables.spelling import quoted

_MEAN = re.compile(r"(.*?(?:^|[._/]))(running_|moving_)?(mean|mu|offset)(_?)")
_SPREADS = {"var": 1, "variance": 1, "std": 2, "sigma": 2, "scale": 2}
_PARAMETER = re.compile(
    r"(^|[._/])(weight|kernel|bias|scale|gamma|beta|[wb]|embed(ding)?s?|tokens?|position_ids|inv_freq|"
    r"num_batches_tracked|seed_generator_state)s?(_(ih|hh|hr)(_l\d+\w*)?|_[a-z]|_?\d+|:0)?$"
)
_OF_THE_LOSS = re.compile(r"(pos|class|sample)_weight|(^|[._/])(loss\w*|criterion)[./]")
_WIDEST = 100_000
HIDDEN_NORMS = "Its batch norms hold the means of hidden layers, which follow the means of the columns."


def scan_file(found: ScanResult, path: FilePath, columns: TracedColumns) -> None:
    """Only its header and a few small arrays are read, so that it may be of any size."""
    from safetensors import SafetensorError, safe_open

    try:
        with safe_open(os.path.expanduser(path), "numpy") as file:
            slices = {name: file.get_slice(name) for name in file.keys()}  # noqa: SIM118

            def read(name: str) -> np.ndarray:
                if slices[name].get_dtype() == "BF16":
                    import ml_dtypes  # noqa: F401  It teaches NumPy that type.
                return np.asarray(file.get_tensor(name), float)

            for name in scan_tensors(found, {name: tuple(each.get_shape()) for name, each in slices.items()}, read):
                found.add_unread(f"the array {quoted(name)}")
            scan_metadata(found, file.metadata() or {})
    except SafetensorError as error:
        raise InputError(f"{path} is damaged: {str(error)[:200]}.") from None


def scan_tensors(
    found: ScanResult, shapes: Mapping[str, tuple[int, ...]], read: Callable[[str], np.ndarray]
) -> list[str]:
    """Returns the names of the arrays that it has not read, and that are not named as a layer's parameters are.

    Names do not say what a layer is given. One that is as wide as no layer's output is taken to get the inputs.
    """
    unknown = {name for name in shapes if not _PARAMETER.search(name) or _OF_THE_LOSS.search(name)}
    matrices = {name: shape for name, shape in shapes.items() if len(shape) > 1 and re.search("weight|kernel", name)}
    outputs = {shape[-1 if "kernel" in name else 0] for name, shape in matrices.items()}
    first = min(matrices, key=_in_order, default="")
    for name in sorted(shapes, key=_in_order):
        if not (parts := _MEAN.fullmatch(name)) or not 0 < (size := int(np.prod(shapes[name]))) <= _WIDEST:
            continue
        layer, running = parts[1], bool(parts[2]) or "batch_stats" in name
        spreads = {f"{layer}{parts[2] or ''}{word}{parts[4]}": power for word, power in _SPREADS.items()}
        spread = next((each for each in spreads if shapes.get(each) == shapes[name]), None)
        unknown -= {name, spread}
        means, variances = read(name).ravel(), None if spread is None else read(spread).ravel() ** spreads[spread]
        if running and (
            found.inputs or (size in outputs and not (name[0].isdigit() and _in_order(name) < _in_order(first)))
        ):
            found.note(HIDDEN_NORMS)
        elif running and variances is not None:
            steps = read(count).item() if (count := f"{layer}num_batches_tracked") in shapes else None
            add_running_moments(found, named(found, numbered(size)), means, variances, steps or None)
        elif means.any():
            columns = (
                numbered(size, f"array {name}")
                if found.inputs or re.search(r"^y_|target|label", name)
                else named(found, numbered(size))
            )
            add_moments(found, columns, means, variances, f"the array {name}", assumes=(BY_NAME,))
    if steps := max((read(name).item() for name in shapes if name.endswith("num_batches_tracked")), default=0):
        found.note(f"It was trained on {steps:,.0f} batches. With the epochs and the batch size, that gives its rows.")
    if not found.inputs and first:
        named(found, numbered(min(shapes[first][0 if "kernel" in first else 1], _WIDEST)))
    return sorted(unknown, key=_in_order)


def _in_order(name: str) -> list[str]:
    return [part.zfill(12) if part.isdigit() else part for part in re.split(r"(\d+)", name)]


def scan_metadata(found: ScanResult, metadata: Mapping[str, str]) -> None:
    for key, text in metadata.items():
        whole = text.isdecimal() and len(text) < 20
        if whole and re.search(r"seed|random_state", key, re.IGNORECASE):
            found.add_seed(int(text), f"the metadata {key}")
        elif whole and re.search(r"rows|samples|examples|train_size", key, re.IGNORECASE):
            found.add_rows(int(text), int(text), f"the metadata {key}", assumes=(BY_NAME,))
        elif key not in ("format", "jaxcpi_format") and not key.startswith("pkg."):  # The latter are PyTorch's own.
            found.add_unread(f"the metadata {quoted(key)}")

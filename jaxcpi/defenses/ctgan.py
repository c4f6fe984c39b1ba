"""Train on synthetic rows from CTGAN (Xu et al. 2019; Stock et al., section 8).

Fitting a generator for each model would take days. Instead, one is fitted on each pool of rows, and each row of the
pool is replaced by a synthetic row with the same label and the same group memberships.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from importlib.util import find_spec
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.tree_util import Partial
from jaxtyping import Array, Float, Key
from scipy.spatial import KDTree

from jaxcpi.data.dataset import Dataset
from jaxcpi.defenses.arena import Arena
from jaxcpi.defenses.preprocessing import require_table
from jaxcpi.errors import InputError
from jaxcpi.fleet.draw import Data, Draw
from jaxcpi.fleet.recipe import Defense
from jaxcpi.fleet.train import generator_of

Sampler = Callable[[int], pd.DataFrame]

_FEW_VALUES = 10
_FEWEST_SAMPLED = 2_000
_TRIES = 8
_QUICK_EPOCHS = 5
CAVEAT = (
    "The shadows share one generator and the victims another. An attacker who fits many generators may do better, "
    "so no-leak-found is weaker evidence here than for other defenses."
)


@dataclass(frozen=True, kw_only=True)
class Settings:
    epochs: int = 30
    """The package's own default is 300. With ``--quick``, at most 5."""

    def __post_init__(self) -> None:
        if not 1 <= self.epochs <= 10_000:
            raise InputError(f"The epochs of ctgan must be from 1 to 10,000, not {self.epochs}.")


def fit_sampler(frame: pd.DataFrame, epochs: int, seed: int) -> Sampler:
    from ctgan import CTGAN

    discrete = [name for name, cells in frame.items() if cells.dtype.kind == "i" or cells.nunique() <= _FEW_VALUES]
    generator = CTGAN(epochs=epochs)
    generator.set_random_state(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Its mixtures rarely converge, and need not.
        generator.fit(frame, discrete)
    return generator.sample  # type: ignore[no-any-return]


def stand_ins(dataset: Dataset, rows: np.ndarray, fit: Callable[[pd.DataFrame], Sampler]) -> np.ndarray:
    """Synthetic inputs for each of ``rows``, from a generator that has seen those rows and no others."""
    frame, classes = _frame(dataset, rows), len(dataset.classes)
    sample, wanted = fit(frame), dataset.cell[rows] * classes + dataset.y[rows]
    found = dict.fromkeys(np.unique(wanted), dataset.x[:0])
    needed = np.bincount(wanted)
    for _ in range(_TRIES):
        made = sample(max(len(rows), _FEWEST_SAMPLED)).clip(frame.min(), frame.max(), axis=1)
        x = _inputs(dataset, made)
        kinds = _cells(dataset, rows, made, x) * classes + made["label"].to_numpy(int)
        found = {kind: np.concatenate([have, x[kinds == kind]])[: needed[kind]] for kind, have in found.items()}
        if all(len(have) == needed[kind] for kind, have in found.items()):
            break
    replaced = np.empty_like(dataset.x[rows])
    for kind, have in found.items():
        if not len(have):
            raise InputError("CTGAN made no rows for one combination of label and group. Raise --set epochs=N.")
        replaced[wanted == kind] = have[np.arange(needed[kind]) % len(have)]
    return replaced


def _frame(dataset: Dataset, rows: np.ndarray) -> pd.DataFrame:
    """The rows as CTGAN takes them: a column for each input, but one code for all inputs of a category."""
    x, columns = dataset.x[rows], {"label": dataset.y[rows]}
    for where, category in _parts(dataset):
        if category:  # 0 is a category that has no input.
            columns[f"x{where.start}"] = x[:, where].astype(int) @ np.arange(1, where.stop - where.start + 1)
        else:
            columns |= {f"x{place}": x[:, place].astype(float) for place in range(where.start, where.stop)}
    unseen = [secret for secret in range(len(dataset.groups)) if not len(dataset.secret_inputs(secret))]
    return pd.DataFrame(columns | {f"secret{secret}": dataset.inside(secret)[rows].astype(int) for secret in unseen})


def _inputs(dataset: Dataset, made: pd.DataFrame) -> np.ndarray:
    blocks = [
        made[[f"x{where.start}"]].to_numpy() == np.arange(1, where.stop - where.start + 1)
        if category
        else made[[f"x{place}" for place in range(where.start, where.stop)]].to_numpy()
        for where, category in _parts(dataset)
    ]
    return np.hstack(blocks).astype(np.float32)


def _parts(dataset: Dataset) -> list[tuple[slice, bool]]:
    assert dataset.encoder is not None
    kinds = dataset.encoder.kinds
    return [(where, kinds[name] == "category") for name, where in dataset.columns.items()]


def _cells(dataset: Dataset, rows: np.ndarray, made: pd.DataFrame, x: np.ndarray) -> np.ndarray:
    """Each synthetic row's cell, taken from the real row whose value in the secret's column is nearest.

    Generating the membership as a separate flag could contradict that column, and hide the rate by accident.
    """
    cell = np.zeros(len(x), int)
    for secret in range(len(dataset.groups)):
        if len(inputs := dataset.secret_inputs(secret)):
            values, first = np.unique(dataset.x[rows][:, inputs], axis=0, return_index=True)
            inside = dataset.inside(secret)[rows[first]][KDTree(values).query(x[:, inputs])[1]]
        else:
            inside = made[f"secret{secret}"].to_numpy()
        cell |= inside.astype(int) << secret
    return cell


def substitute(synthetic: Float[Array, "table inputs"], key: Key[Array, ""], draw: Draw, data: Data) -> Array:
    return synthetic[draw.index]


def build(key: Key[Array, ""], arena: Arena, settings: Settings) -> tuple[Defense, dict[str, Any]]:
    dataset, stage = arena.dataset, "Fitting CTGAN on each pool"
    require_table(dataset, "ctgan")
    if not dataset.plain:
        raise InputError("The defense ctgan works with shares of all rows, and not with a mean or with --within.")
    if find_spec("ctgan") is None:
        raise InputError("The defense ctgan needs the package ctgan. In jaxcpi's folder, run: pip install '.[ctgan]'")
    epochs = min(settings.epochs, _QUICK_EPOCHS) if arena.quick else settings.epochs
    pools, generator = arena.pools or (np.arange(len(dataset.y)),), generator_of(key)
    synthetic = np.zeros_like(dataset.x)
    for done, rows in enumerate(pools):
        arena.progress(stage, done, len(pools))
        synthetic[rows] = stand_ins(
            dataset, rows, lambda frame: fit_sampler(frame, epochs, int(generator.integers(2**31)))
        )
    arena.progress(stage, len(pools), len(pools))
    return Defense(inputs=Partial(substitute, jnp.asarray(synthetic))), {"epochs": epochs, "caveat": CAVEAT}

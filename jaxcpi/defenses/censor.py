"""Give every training row the same value in a column (Stock et al., section 8)."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float, Key

from jaxcpi.defenses.arena import Arena
from jaxcpi.defenses.preprocessing import input_mask, named_columns, require_table
from jaxcpi.errors import InputError
from jaxcpi.fleet.draw import Data, Draw
from jaxcpi.fleet.recipe import Defense
from jaxcpi.models.mlp import Params, has_plain_layers


@dataclass(frozen=True, kw_only=True)
class Settings:
    columns: str = ""
    """Names with commas between them. By default, the secrets' own columns."""


def blank(censored: Bool[Array, " inputs"], key: Key[Array, ""], draw: Draw, data: Data) -> Float[Array, "rows inputs"]:
    return jnp.where(censored, 0, data.x[draw.index])


def disconnect(
    censored: Bool[Array, " inputs"], key: Key[Array, ""], params: Params, draw: Draw, rates: Array, data: Data
) -> tuple[Params, None]:
    """Zero the weights of the censored inputs.

    They were never trained, and would otherwise act on real values at prediction time.
    """
    first = params["layer0"]
    return {**params, "layer0": {**first, "kernel": jnp.where(censored[:, None], 0, first["kernel"])}}, None


def build(key: Key[Array, ""], arena: Arena, settings: Settings) -> tuple[Defense, dict[str, Any]]:
    dataset = arena.dataset
    require_table(dataset, "censor")
    own = [name for name in dataset.columns if any(group.column == name for group in dataset.groups)]
    columns = named_columns(dataset, settings.columns) if settings.columns else own
    if not columns:
        raise InputError("The secret's column is no input, so censor has nothing to blank. Use --set columns=NAME.")
    censored = input_mask(dataset, columns)
    if censored.all():
        raise InputError("censor would blank every input, and leave the model nothing to learn from.")
    harden = Partial(disconnect, censored) if has_plain_layers(arena.recipe.model) else None
    return Defense(inputs=Partial(blank, censored), harden=harden), {"columns": columns}

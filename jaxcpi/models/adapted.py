"""An adapter that gives any Flax network, Linen or NNX, the interface that fleets and attacks use.

Running statistics, such as a batch norm's, are stored among the parameters, so that attacks read them too.
"""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
from flax.traverse_util import flatten_dict, unflatten_dict
from jaxtyping import Array, Key

from jaxcpi.models.mlp import Params

Path = tuple[Any, ...]
Flat = dict[Path, Array]
# Common names for the flag that switches between training and inference, each with its value during training.
_TRAINING_FLAGS = {
    "train": True,
    "training": True,
    "is_training": True,
    "deterministic": False,
    "use_running_average": False,
}
_STREAMS = ("dropout", "noise", "default")


@jax.tree_util.register_static
@dataclass(frozen=True, kw_only=True, eq=False)
class Adapted:
    """A wrapped network, with the methods of a Linen module that jaxcpi calls, plus ``train``."""

    name: str
    new: Callable[[Key[Array, ""], Array], Flat]
    run: Callable[[Flat, Array, Key[Array, ""] | None], tuple[Array, Flat]]
    """Returns the outputs and the updated running statistics. If a key is given, the network runs in training mode."""
    rebuild: Callable[[Flat], Any]
    """Builds the owner's original kind of module with the given weights."""
    state: frozenset[Path]
    """The paths of the running statistics among the parameters."""
    single_logit: bool = False
    start: Flat | None = None

    def init(self, key: Key[Array, ""], x: Array, **_: Any) -> dict[str, Any]:
        flat = self.new(key, x) if self.start is None else jax.tree.map(jnp.asarray, self.start)
        params = unflatten_dict(flat)
        return {"params": params, "intermediates": {"__call__": (self.apply({"params": params}, x),)}}

    def init_with_output(self, key: Key[Array, ""], x: Array, **_: Any) -> tuple[Array, dict[str, Any]]:
        variables = self.init(key, x)
        return variables["intermediates"]["__call__"][0], variables

    def apply(self, variables: dict[str, Params], x: Array, mutable: Any = False, **_: Any) -> Any:
        logits = self._forward(variables["params"], x, None)[0]
        return (logits, {"intermediates": {"__call__": (logits,)}}) if mutable else logits

    def train(self, params: Params, x: Array, key: Key[Array, ""]) -> tuple[Array, Flat]:
        return self._forward(params, x, key)

    def with_state(self, params: Params, state: Flat) -> Params:
        return unflatten_dict(flatten_dict(params) | state)

    def _forward(self, params: Params, x: Array, key: Key[Array, ""] | None) -> tuple[Array, Flat]:
        flat = {
            at: jax.lax.stop_gradient(leaf) if at in self.state else leaf for at, leaf in flatten_dict(params).items()
        }
        outputs, state = self.run(flat, x, key)
        outputs = outputs[:, None] if outputs.ndim == 1 else outputs
        return jnp.pad(outputs, ((0, 0), (int(self.single_logit), 0))), state


def switches_of(module: nn.Module) -> tuple[list[str], list[str]]:
    """The training-mode flags among the arguments of ``__call__``, and those among the module's fields."""
    arguments, own = inspect.signature(type(module).__call__).parameters, [field.name for field in fields(module)]
    return [name for name in _TRAINING_FLAGS if name in arguments], [name for name in _TRAINING_FLAGS if name in own]


def from_linen(module: nn.Module, x: Array) -> Adapted:
    arguments, settings = switches_of(module)

    def mode(names: list[str], training: bool) -> dict[str, Any]:
        return {name: _TRAINING_FLAGS[name] == training for name in names}

    def variables_of(key: Key[Array, ""], x: Array) -> Any:
        variables = module.clone(**mode(settings, False)).init(key, x, **mode(arguments, False))
        return nn.meta.unbox({kind: tree for kind, tree in variables.items() if kind != "intermediates"})

    kinds = {at[1:]: at[0] for at in flatten_dict(jax.eval_shape(variables_of, jax.random.key(0), x))}

    def nested(flat: Flat) -> Any:
        return unflatten_dict({(kinds[at], *at): leaf for at, leaf in flat.items()})

    def run(flat: Flat, x: Array, key: Key[Array, ""] | None) -> tuple[Array, Flat]:
        training = key is not None
        streams = {} if key is None else {name: jax.random.fold_in(key, n) for n, name in enumerate(_STREAMS)}
        mutable = sorted(set(kinds.values()) - {"params"}) if training else []
        outputs, state = module.clone(**mode(settings, training)).apply(
            nested(flat), x, rngs=streams, mutable=mutable, **mode(arguments, training)
        )
        return outputs, {at[1:]: leaf for at, leaf in flatten_dict(state).items()}

    return Adapted(
        name=type(module).__name__,
        new=lambda key, x: {at[1:]: leaf for at, leaf in flatten_dict(variables_of(key, x)).items()},
        run=run,
        rebuild=lambda flat: module.clone(**mode(settings, False)).bind(nested(flat)),
        state=frozenset(at for at, kind in kinds.items() if kind != "params"),
    )


def weights_of(module: Any, kind: Any = None) -> Flat:
    """An NNX module's or state's arrays, without its random keys."""
    from flax import nnx

    state = nnx.state(module, nnx.Not(nnx.RngState) if kind is None else kind)
    return {tuple(map(str, at)): variable[...] for at, variable in nnx.to_flat_state(state)}


def from_nnx(make: Callable[[Any], Any]) -> Adapted:
    """``make`` takes ``nnx.Rngs``, and returns the module."""
    from flax import nnx

    sample = make(nnx.Rngs(0))
    graph, everything = nnx.split(sample)
    arguments = [name for name in _TRAINING_FLAGS if name in inspect.signature(sample.__call__).parameters]
    state = frozenset(weights_of(sample).keys() - weights_of(sample, nnx.Param).keys())

    def rebuild(flat: Flat, key: Key[Array, ""] | None = None) -> Any:
        filled = []
        for place, (at, variable) in enumerate(nnx.to_flat_state(everything)):
            value = flat.get(tuple(map(str, at)), variable[...])
            if isinstance(variable, nnx.RngKey) and key is not None:
                value = jax.random.fold_in(key, place)
            filled.append((at, variable.replace(jnp.asarray(value))))
        module = nnx.merge(graph, nnx.from_flat_state(filled), copy=True)
        module.eval() if key is None else module.train()
        return module

    def run(flat: Flat, x: Array, key: Key[Array, ""] | None) -> tuple[Array, Flat]:
        module = rebuild(flat, key)
        outputs = module(x, **{name: _TRAINING_FLAGS[name] == (key is not None) for name in arguments})
        return outputs, {at: leaf for at, leaf in weights_of(module).items() if at in state}

    return Adapted(
        name=type(sample).__name__,
        new=lambda key, x: weights_of(make(nnx.Rngs(key))),
        run=run,
        rebuild=rebuild,
        state=state,
    )

"""One line of a table: one target, pool and strategy, over several seeds."""

from collections.abc import Callable
from typing import Any

import flax.linen as nn
import jax
import numpy as np

from jaxcpi.extraction.measures import agreement, kl_divergence, membership_inference, parametric_fidelity
from jaxcpi.extraction.replica import Replica
from jaxcpi.extraction.run import ExtractionInfo, Extractor, QueryPool, extract_many
from jaxcpi.extraction.samplers import SAMPLERS
from jaxcpi.extraction.settings import Extraction
from jaxcpi.models.mlp import logistic
from scripts.marich.targets import Target

CURVE = "curve"
"""The measure that is a list: the queries so far and the copy's accuracy, after each round."""
_MEMBERS = 2000


def trial(
    target: Target, pool: QueryPool, strategy: str, budget: int, seeds: int, module: nn.Module, **settings: Any
) -> dict[str, list[Any]]:
    """Each measure's value for each seed. The test rows serve only to score, and the attacker never sees them."""
    attacker = Extractor(
        classes=tuple(range(module.classes)),
        budget=budget,
        sampler=SAMPLERS[strategy],
        module=module,
        settings=Extraction(**settings),
    )
    keys = jax.vmap(jax.random.key)(np.arange(1, seeds + 1))
    runs = extract_many(keys, [target.oracle(1000 + seed) for seed in range(seeds)], pool, attacker)
    scores = [
        {"queries": info.queries, "sketches": int(info.prepared), CURVE: _curve(target, info)} | _score(target, copy)
        for copy, info in runs
    ]
    return {name: [score[name] for score in scores] for name in scores[0]}


def _curve(target: Target, info: ExtractionInfo) -> list[tuple[int, float]]:
    x, y = target.private.test
    return [(each.queries, 100 * agreement(each.replica.logits(x).argmax(1), y)) for each in info.rounds]


def _score(target: Target, replica: Replica) -> dict[str, float]:
    train, unseen, test = target.private
    theirs, ours = target.logits(test.x), replica.logits(test.x)
    size = min(_MEMBERS, len(unseen.y))
    x, y = (np.concatenate([inside[:size], outside[:size]]) for inside, outside in zip(train, unseen, strict=True))
    membership = membership_inference(target.logits(x), replica.logits(x), y, np.arange(2 * size) < size)
    scores = {
        "target accuracy": 100 * agreement(theirs.argmax(1), test.y),
        "accuracy": 100 * agreement(ours.argmax(1), test.y),
        "agreement": 100 * agreement(ours.argmax(1), theirs.argmax(1)),
        "KL": kl_divergence(theirs, ours),
    }
    if target.module == replica.module == logistic(theirs.shape[1]):
        kernels = (_kernel(model.logits, test.x.shape[1:]) for model in (target, replica))
        scores["parametric fidelity"] = parametric_fidelity(*kernels)
    if target.defense.answers is not None:
        scores["served accuracy"] = 100 * agreement(target.oracle(0)(test.x), test.y)
    return scores | {f"MI {name.replace('_', ' ')}": 100 * value for name, value in membership._asdict().items()}


def _kernel(logits: Callable[[np.ndarray], np.ndarray], shape: tuple[int, ...]) -> np.ndarray:
    inputs = int(np.prod(shape))
    values = logits(np.eye(inputs + 1, inputs, dtype=np.float32).reshape(-1, *shape))
    return values[:-1] - values[-1]

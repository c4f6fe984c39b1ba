"""Ridge regression on the answers to queries that are chosen, and toggled, to expose the secret."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxcpi.attacks import ridge
from jaxcpi.attacks.attack import Attack, Seen
from jaxcpi.attacks.queries import Queries, log_probabilities, masked_means, side_means

_MOST_CLASSES = 10
# A variance of log-odds that float32's rounding stays well below.
_ROUNDING = 1e-9


def answer_probes(seen: Seen, queries: Queries) -> dict[str, Array]:
    """Families of summaries of the answers: by group and label, and as linear functions of the inputs."""
    logs = log_probabilities(seen.answers)
    truth = jax.nn.one_hot(queries.y, logs.shape[-1])
    logits = (logs[..., 1:] - logs[..., :1]).transpose(0, 2, 1)[:, :_MOST_CLASSES]
    loss, doubt = -(logs * truth).sum(axis=-1), -(logs * seen.answers).sum(axis=-1)
    labels = truth[:, :_MOST_CLASSES] > 0
    cells = jnp.hstack([labels & queries.inside[:, None], labels & ~queries.inside[:, None]])
    centered = logits - logits.mean(axis=-1, keepdims=True)
    probabilities = seen.answers[..., 1:].transpose(0, 2, 1)[:, :_MOST_CLASSES]
    outputs = [masked_means(loss, cells), masked_means(doubt, cells), side_means(logits, queries)]
    outputs += [side_means(probabilities, queries), jnp.log(side_means(centered**2, queries) + _ROUNDING)]
    families = {"linear": logits[0] @ queries.basis, "square": jnp.abs(centered[0]) @ queries.basis}
    if len(logits) > 1:
        shift = logits[1] - logits[2]
        # A linear model shifts all queries alike. A ridge would learn from the rounding, which differs by runtime.
        shift = jnp.where(shift.var(axis=-1, keepdims=True) > _ROUNDING, shift, 0)
        outputs.append(jnp.log(side_means((shift - shift.mean(axis=-1, keepdims=True)) ** 2, queries) + _ROUNDING))
        families["shift"] = shift @ queries.basis
    return {"outputs": jnp.concatenate([part.ravel() for part in outputs]), **families}


def toggled(seen: Seen, queries: Queries) -> dict[str, Array]:
    logs = log_probabilities(seen.answers[0])
    logits = (logs[:, 1:] - logs[:, :1])[:, :_MOST_CLASSES]
    switched = seen.answers[-2:, :, 1 : 1 + _MOST_CLASSES].mT @ queries.basis
    # Models differ most in how sure they are overall, which says little about the rate.
    shapes = (logits - logits.mean(axis=0)) / (logits.std(axis=0) + 1e-6)
    families = answer_probes(seen, queries)
    if "shift" in families:  # The switched answers hold all that these do, and summing both would count it twice.
        del families["linear"], families["square"]
    return {**families, "chances": switched, "shapes": shapes}


ATTACK = Attack(toggled, ridge.fit, ridge.score)

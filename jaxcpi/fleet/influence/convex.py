"""Logistic and ridge regression, taken to their optimum. These are the models for which Eq. 8 of D-S²HARE holds.

The objective is scikit-learn's default: the summed loss, plus half the squared norm of all weights but the intercepts.
Two classes have one output, as they do there.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Bool, Float, Int

from jaxcpi.fleet.cpu.workarounds import unbatched_on_cpu

TOLERANCE = 0.01
"""The ``distance`` below which training and conjugate gradients stop."""
# With more weights, the Hessian's blocks between two classes are left out.
_LARGEST_WHOLE = 512
_MOST_ROUNDS, _FEWEST_STEPS_A_ROUND = 30, 6
_LEAST_NOISE = 1e-4
MOST_INFLUENCE_STEPS = 50
JITTER = 2e-6
"""The share by which a Hessian's diagonal is raised. Single precision cannot hold a smaller one."""

Weights = Float[Array, "outputs inputs"]
"""The last input is the constant 1."""
Inverse = Float[Array, "blocks side side"]
Outputs = Float[Array, "outputs rows"]


class WeightedRows(NamedTuple):
    """A training set, as how often it has each row of a table. Under ``vmap``, models can share ``x``."""

    x: Float[Array, "rows inputs"]
    counts: Float[Array, " rows"]
    labels: Outputs
    """Indicators of the classes, or a quantity. For a row that comes with several labels, their mean."""


class Descent(NamedTuple):
    weights: Weights
    distance: Float[Array, ""]
    """√(gᵀH⁻¹g), the Newton decrement. No weight or answer is further from the optimum's, in its standard errors."""
    steps: Int[Array, ""]


class InfluenceState(NamedTuple):
    at: Descent
    gradient: Weights
    step: Weights
    """The next one."""
    inverse: Inverse

    @property
    def result(self) -> Descent:
        """With the next step taken too, which is already paid for. ``distance`` is that before it."""
        return self.at._replace(weights=self.at.weights + self.step)


def influence_init(reference: Weights, inverse: Inverse) -> InfluenceState:
    """At a reference's optimum, with its whole inverse Hessian."""
    nothing = jnp.zeros_like(reference)
    return InfluenceState(Descent(reference, jnp.float32(jnp.inf), jnp.int32(0)), nothing, nothing, inverse)


def influence_step(old: InfluenceState, rows: WeightedRows, quantity: bool) -> InfluenceState:
    """Eq. 8, toward the optimum for ``rows``, in one pass over them.

    The gradient on the reference's own rows is zero. So that on ``rows`` is the difference in counts times each row's
    gradient, and the first step is Eq. 8 itself. After that, the change in the gradient is the true Hessian's product
    with the last step, and corrects the inverse for nothing (BFGS).
    """
    with jax.default_matmul_precision("highest"):
        weights = old.result.weights
        return influence_update(old, *_gradient(rows, weights, weights @ rows.x.T, quantity))


def influence_update(old: InfluenceState, gradient: Weights, noise: Array | int = 1) -> InfluenceState:
    """The rest of ``influence_step``, given the objective's gradient at ``old.result``."""
    with jax.default_matmul_precision("highest"):
        weights = old.result.weights
        inverse = _corrected(old.inverse, old.step, gradient - old.gradient)
        # A step that overshoots by so much has likely raised the loss. Only what it showed of the curvature is kept.
        fine = jnp.vdot(gradient + old.gradient, old.step) <= 0
        weights, gradient = jnp.where(fine, weights, old.at.weights), jnp.where(fine, gradient, old.gradient)
        step = -_times(inverse, gradient)
        distance = jnp.where(fine, jnp.sqrt(-jnp.vdot(gradient, step) / noise), old.at.distance)
    return InfluenceState(Descent(weights, distance, old.at.steps + 1), gradient, step, inverse)


def _corrected(inverse: Inverse, step: Weights, change: Weights) -> Inverse:
    """The BFGS update, after which the inverse Hessian maps the gradient's ``change`` to ``step``."""
    curvature, image = jnp.vdot(step, change), _times(inverse, change)
    scaled = jnp.where(curvature > 0, step / curvature, 0)
    half = jnp.outer((curvature + jnp.vdot(change, image)) / 2 * scaled - image, scaled)
    return inverse + half + half.T


class _State(NamedTuple):
    at: Descent
    logits: Outputs
    gradient: Weights
    direction: Weights
    squared: Float[Array, ""]
    caution: Float[Array, ""]


def descend(rows: WeightedRows, start: Weights, inverse: Inverse, quantity: bool, most_steps: Array | int) -> Descent:
    """Conjugate gradients on the objective, each step's length from a product with the true Hessian.

    A step costs twice one of ``influence_steps``, but ``inverse`` only preconditions, and need not be near the truth.
    """
    penalized = _penalized(start)

    def state_at(weights: Weights, logits: Outputs, steps: Array) -> _State:
        gradient, noise = _gradient(rows, weights, logits, quantity)
        direction = -_times(inverse, gradient)
        squared = -jnp.vdot(gradient, direction)
        at = Descent(weights, jnp.sqrt(jnp.abs(squared) / noise), steps)
        return _State(at, logits, gradient, direction, squared, jnp.float32(1))

    def step(old: _State) -> _State:
        moved, slope = old.direction @ rows.x.T, jnp.vdot(old.gradient, old.direction)
        curvature = _curvature(old.logits, moved, quantity) @ rows.counts + (penalized * old.direction**2).sum()
        length = -old.caution * slope / curvature
        new = state_at(old.at.weights + length * old.direction, old.logits + length * moved, old.at.steps + 1)
        # Polak and Ribière's share of the last direction.
        share = jnp.maximum((new.squared + jnp.vdot(old.gradient, new.direction)) / old.squared, 0)
        new = new._replace(direction=new.direction + share * old.direction)
        # The slope shows a step that went too far. The loss would not: in single precision, it hides small gains.
        fine: Bool[Array, ""] = jnp.vdot(new.gradient, old.direction) / slope > -0.5
        again = old._replace(at=old.at._replace(steps=new.at.steps), caution=old.caution / 3)
        return jax.tree.map(lambda taken, refused: jnp.where(fine, taken, refused), new, again)  # type: ignore[no-any-return]

    with jax.default_matmul_precision("highest"):
        return jax.lax.while_loop(
            lambda state: (state.at.distance > TOLERANCE) & (state.at.steps < most_steps),
            step,
            state_at(start, start @ rows.x.T, jnp.int32(0)),
        ).at


def fit(rows: WeightedRows, quantity: bool) -> tuple[Descent, Inverse]:
    """From zero, in rounds that each factor the model's own Hessian. The last one is at the optimum."""
    start = jnp.zeros((len(rows.labels), rows.x.shape[1]), rows.x.dtype)
    blocks, side = hessian_shape(*start.shape)
    # A round's steps cost about as much as its Hessian.
    most_steps = max(_FEWEST_STEPS_A_ROUND, side // 8)

    def one_round(carry: tuple[Descent, Inverse, Array, Array]) -> tuple[Descent, Inverse, Array, Array]:
        old, _, rounds, _ = carry
        inverse = inverse_hessian(rows, old.weights, quantity)
        new = descend(rows, old.weights, inverse, quantity, most_steps)
        return new._replace(steps=old.steps + new.steps), inverse, rounds + 1, new.steps > 0

    first = Descent(start, jnp.float32(jnp.inf), jnp.int32(0)), jnp.zeros((blocks, side, side), start.dtype)
    return jax.lax.while_loop(
        lambda carry: carry[3] & (carry[2] < _MOST_ROUNDS), one_round, (*first, jnp.int32(0), jnp.bool_(True))
    )[:2]


def hessian_shape(outputs: int, inputs: int) -> tuple[int, int]:
    """The number of blocks on its diagonal, and their side."""
    return (1, outputs * inputs) if outputs * inputs <= _LARGEST_WHOLE else (outputs, inputs)


def inverse_hessian(rows: WeightedRows, weights: Weights, quantity: bool) -> Inverse:
    (outputs, inputs), (blocks, side) = weights.shape, hessian_shape(*weights.shape)

    def block(pair: Array) -> Float[Array, "inputs inputs"]:
        same = pair[0] == pair[1]
        curvatures = rows.counts if quantity else rows.counts * answers[pair[0]] * (same - answers[pair[1]])
        return rows.x.T @ (curvatures[:, None] * rows.x) + same * jnp.diag(_penalized(weights))

    with jax.default_matmul_precision("highest"):
        answers = _answers(weights @ rows.x.T, quantity)
        pairs = [(a, b) for a in range(outputs) for b in range(outputs) if blocks == 1 or a == b]
        hessian = jax.lax.map(block, jnp.array(pairs))
        if len(pairs) > blocks:
            # Adding one vector to all classes changes no answer, so no step goes that way, and any curvature will do.
            hessian += hessian[:: outputs + 1].min(axis=0) * jnp.eye(inputs)
            hessian = hessian.reshape(outputs, outputs, inputs, inputs).swapaxes(1, 2).reshape(1, side, side)
        return jax.lax.map(lambda block: unbatched_on_cpu(_inverted, block), hessian)


def _inverted(matrix: Float[Array, "side side"]) -> Float[Array, "side side"]:
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    return cho_solve((jnp.linalg.cholesky(matrix * (1 + JITTER * identity)), True), identity)


def _times(inverse: Inverse, gradient: Weights) -> Weights:
    def centered(weights: Weights) -> Weights:
        return weights - weights.mean(axis=0) if len(weights) > 1 else weights

    return centered(
        jnp.einsum("bij,bj->bi", inverse, centered(gradient).reshape(len(inverse), -1)).reshape(gradient.shape)
    )


def _penalized(weights: Array) -> Float[Array, " inputs"]:
    return (jnp.arange(weights.shape[-1]) < weights.shape[-1] - 1).astype(weights.dtype)


def penalty_gradient(weights: Float[Array, "... inputs"]) -> Float[Array, "... inputs"]:
    return _penalized(weights) * weights


def _answers(logits: Outputs, quantity: bool) -> Outputs:
    return logits if quantity else jax.nn.sigmoid(logits) if len(logits) == 1 else jax.nn.softmax(logits, axis=0)


def _curvature(logits: Outputs, moved: Outputs, quantity: bool) -> Float[Array, " rows"]:
    """The second derivative of each row's loss, where its logits move by ``moved``."""
    probabilities = _answers(logits, quantity)
    if len(logits) == 1:
        return (moved**2 if quantity else probabilities * (1 - probabilities) * moved**2)[0]
    return (probabilities * (moved - (probabilities * moved).sum(axis=0)) ** 2).sum(axis=0)


def _gradient(rows: WeightedRows, weights: Weights, logits: Outputs, quantity: bool) -> tuple[Weights, Array | int]:
    """The objective's gradient, and the noise variance that scales standard errors: 1, or a regression's MSE."""
    errors = _answers(logits, quantity) - rows.labels
    gradient = (rows.counts * errors) @ rows.x + penalty_gradient(weights)
    if not quantity:
        return gradient, 1
    return gradient, jnp.maximum((rows.counts * errors**2).sum() / rows.counts.sum(), _LEAST_NOISE)

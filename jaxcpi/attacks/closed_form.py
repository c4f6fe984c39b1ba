"""The best linear attacker of a converged linear model, in closed form, by influence functions.

Let g be a row's gradient at the optimum, H the Hessian, Δ the change of the mean gradient per unit of the secret, and
Σ the covariance of g at a fixed secret. Raising the secret by δ moves the weights by −H⁻¹Δδ, and a model of n rows
varies with the covariance H⁻¹ΣH⁻¹/n. So the best linear attacker reads the direction −HΣ⁻¹Δ, with a signal of
√(n·ΔᵀΣ⁻¹Δ) standard deviations per unit of the secret. That is Hotelling's T².
"""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxcpi.fleet.mesh import alone

Family = Literal["logistic", "multiclass", "ridge"]
Weights = Float[Array, "outputs inputs"]
Batch = Float[Array, "batch outputs inputs"]
Solver = Callable[[Batch], tuple[Batch, Bool[Array, ""]]]

_MOST_DENSE_WEIGHTS, _MOST_DENSE_CELLS = 1024, 1 << 28
_MOST_NEWTON_STEPS, _MOST_CG_STEPS, _CG_TOLERANCE = 50, 500, 0.01
_STEP_LENGTHS, _LARGEST_LAST_STEP = (1.0, 0.3, 0.05), 1e-3
_STEPS_PER_HESSIAN, _LONG_STEP = 3, 0.005
"""Forming the Hessian costs several times the rest of a step, so it is reused while the steps are short."""
_BLOCK_ROWS, _MANY_ROWS = 2048, 1 << 16
_JITTER = 1e-6
_PSEUDO_ROWS = 0.25
"""Added to each gradient's sum of squared residuals. A small category whose rows all have one label would otherwise
seem to have no noise at all."""


class Regression(NamedTuple):
    """The rows of a linear model. They lie along the last axis, where products over them are fastest."""

    x: Float[Array, "inputs rows"]
    """The last input is the constant 1, whose weight has no penalty."""
    y: Float[Array, "outputs rows"]
    """Indicators of the classes (of the second only, if there are two), or a quantity in standard units."""
    penalty: Float[Array, ""]
    """Of ½‖weights‖², beside the mean loss. For scikit-learn's defaults it is 1 over the model's rows."""


class Tilt(NamedTuple):
    """How the secret changes the mix of rows, at the middle of its band."""

    shares: Float[Array, " rows"]
    """Each row's probability. They add up to 1."""
    scores: Float[Array, " rows"]
    """The derivative of the logarithm of each share by the secret."""


class Separation(NamedTuple):
    """ΔᵀΣ⁻¹Δ, and what is needed to tell it from chance."""

    squared: Float[Array, ""]
    """As the table gives it, with the part that is due to chance."""
    chance_mean: Float[Array, ""]
    chance_variance: Float[Array, ""]
    """Of ``squared``, over tables of this size, if the true Δ were 0."""
    signal_variance: Float[Array, ""]
    """Its variance to first order (the delta method), which is what counts where Δ is large."""
    inflation: Float[Array, ""]
    """About how many times too large ``squared`` is, because Σ was estimated from these rows: as in Hotelling's F."""
    direction: Weights
    """The attacker's score is the inner product of a model's weights with this."""
    solved: Bool[Array, ""]


def needs_conjugate_gradients(regression: Regression) -> bool:
    """Whether the model is too wide, or the table too long, to form the matrices."""
    weights = len(regression.x) * len(regression.y)
    return weights > _MOST_DENSE_WEIGHTS or weights * regression.x.shape[1] > _MOST_DENSE_CELLS


@cache
def compiled_separation(family: Family, wide: bool) -> Any:
    """``separation`` under ``jit``, with the options that compile fastest."""
    return alone(partial(separation, family=family, wide=wide))


@jax.default_matmul_precision("highest")  # TPUs would multiply in bfloat16.
def separation(
    regression: Regression, tilt: Tilt, start: Weights, signs: Float[Array, "probes rows"], family: Family, wide: bool
) -> tuple[Separation, Weights]:
    """One secret's separation, and the model at the middle of its band, which is a good ``start`` for another.

    ``signs`` are independent draws of ±1, for a wild bootstrap of the chance term. It allows for the model having been
    fitted on the same rows. With ``wide``, no matrix is formed, and all solves are by conjugate gradients.
    """
    weights, inverse_hessian, fitted = _optimum(regression, tilt.shares, start, family, wide)
    x, shares, slopes, probes = regression.x, tilt.shares, tilt.shares * tilt.scores, len(signs)
    answers, penalties = _answers(weights @ x, family), _penalties(regression, weights)
    gradients = _Gradients.of(x, answers - regression.y, tilt)
    mean, gap = gradients.explained[0], gradients.explained[1] * (slopes @ tilt.scores)
    inverse_covariance = _inverse_covariance(gradients, shares, family, wide)

    # Whatever moves the mean gradient moves the fitted weights, and they move Δ. That goes for the bootstrap's draws,
    # and for the last bit of gradient that the fit has left.
    cautious = gradients._replace(residuals=_with_pseudo_rows(gradients.residuals, slopes, family))
    drawn_means, drawn_gaps = jnp.split(_bootstrap(cautious, signs, shares, slopes), 2)
    moves, moved = inverse_hessian(jnp.concatenate([(mean + penalties * weights)[None], drawn_means]))
    shifts = _sum_if_long(partial(_hessian_product, directions=moves, family=family), x, answers, slopes)
    gaps = jnp.concatenate([gap[None], drawn_gaps]) - shifts
    whitened, inverted = inverse_covariance(gaps)
    products = jnp.einsum("aki,bki->ab", gaps, whitened)
    draws = products[1:, 1:]
    chance_variance = 2 * ((draws**2).sum() - (jnp.diag(draws) ** 2).sum()) / (probes * (probes - 1))

    best = whitened[:1]
    tilted, curved = _hessian_product(x, answers, jnp.stack([slopes, shares])[:, None], best, family)
    feedback, fed_back = inverse_hessian(tilted[None])
    own, indirect = gradients.along(jnp.concatenate([best, feedback]))
    influences = 2 * (slopes * own - shares * indirect) - shares * (own**2 - products[0, 0])
    parts = shares * gradients.residuals**2
    effective_rows = parts.sum(axis=1) ** 2 / jnp.maximum((parts**2).sum(axis=1), 1e-37)  # Kish's, for each output.
    found = Separation(
        squared=products[0, 0],
        chance_mean=jnp.trace(draws) / probes,
        chance_variance=chance_variance * (1 + 1 / probes),
        signal_variance=influences @ influences,
        inflation=1 + len(x) * (1 / effective_rows).sum(),
        direction=-(curved + penalties * best[0]),
        solved=fitted & moved & inverted & fed_back & jnp.isfinite(products).all(),
    )
    return found, weights


class _Gradients(NamedTuple):
    """Each row's gradient, residual ⊗ x, less what the secret explains of it: basis · explained."""

    x: Float[Array, "inputs rows"]
    residuals: Float[Array, "outputs rows"]
    basis: Float[Array, "2 rows"]
    """A constant and the tilt's scores, which are orthogonal under its shares."""
    explained: Float[Array, "2 outputs inputs"]

    @classmethod
    def of(cls, x: Array, residuals: Array, tilt: Tilt) -> "_Gradients":
        basis = jnp.stack([jnp.ones_like(tilt.shares), tilt.scores])
        regressors = basis * tilt.shares / (basis**2 @ tilt.shares)[:, None]
        return cls(x, residuals, basis, _sum_rows(regressors[:, None] * residuals, x))

    def summed(self, coefficients: Float[Array, "batch rows"]) -> Batch:
        whole = _sum_rows(coefficients[:, None] * self.residuals, self.x)
        return whole - jnp.einsum("bs,ski->bki", coefficients @ self.basis.T, self.explained)

    def along(self, directions: Batch) -> Float[Array, "batch rows"]:
        whole = (directions @ self.x * self.residuals).sum(axis=1)
        return whole - jnp.einsum("bki,ski->bs", directions, self.explained) @ self.basis

    def matrix(self) -> Float[Array, "weights rows"]:
        constant, slope = self.explained[..., None]
        return (self.residuals[:, None] * self.x - constant - slope * self.basis[1]).reshape(constant.size, -1)


def _bootstrap(gradients: _Gradients, signs: Array, shares: Array, slopes: Array) -> Batch:
    """Each probe's draw of the mean gradient, and then each one's draw of Δ."""

    def drawn(x: Array, residuals: Array, basis: Array, signs: Array, shares: Array, slopes: Array) -> Batch:
        coefficients = jnp.concatenate([signs * shares, signs * slopes])
        return _Gradients(x, residuals, basis, gradients.explained).summed(coefficients)

    return _sum_if_long(drawn, gradients.x, gradients.residuals, gradients.basis, signs, shares, slopes)


def _with_pseudo_rows(residuals: Array, slopes: Array, family: Family) -> Array:
    """Larger residuals, as if the rows that decide Δ had two more of each class (Agresti and Coull's adjustment).

    A small group may have only one class by chance, and its own residuals would then show no noise.
    """
    if family == "ridge":
        return residuals
    larger = jnp.copysign(jnp.sqrt(residuals**2 + 2 * slopes**2 / (slopes @ slopes)), residuals)
    # A row's residuals add up to 0 over the classes, and Σ has no variance in any other direction.
    return larger - larger.mean(axis=0) if family == "multiclass" else larger


def _inverse_covariance(gradients: _Gradients, shares: Array, family: Family, wide: bool) -> Solver:
    x, squares = gradients.x, gradients.residuals**2
    powers = jnp.stack([shares, shares**2])
    first, second = jax.lax.map(lambda values: powers @ values**2, x).T  # x**2 would be a copy of the table.
    noise = shares @ squares[0] if family == "ridge" else 1.0
    # second / first is the typical share of the rows that have an input.
    damping = noise * (_PSEUDO_ROWS * second / jnp.maximum(first, 1e-30) + _JITTER) * jnp.ones((len(squares), 1))
    if wide:
        return _by_conjugate_gradients(
            lambda batch: gradients.summed(shares * gradients.along(batch)) + damping * batch,
            _sum_rows(squares * shares, x**2) + damping,
        )

    def matrix(x: Array, residuals: Array, basis: Array) -> Array:
        return _Gradients(x, residuals, basis, gradients.explained).matrix()

    covariance = _gram(matrix, shares, x, gradients.residuals, gradients.basis)
    return _by_inverse(jnp.linalg.inv(covariance + jnp.diag(damping.ravel())))


def _gram(vectors: Callable[..., Array], shares: Float[Array, " rows"], *arrays: Float[Array, "_ rows"]) -> Array:
    """Outer products of the rows' ``vectors(*arrays)``, summed with ``shares``."""

    def products(shares: Array, *parts: Array) -> Array:
        scaled = vectors(*parts) * jnp.sqrt(shares)
        return _sum_rows(scaled, scaled)

    return _sum_blocks(products, shares, *arrays)


def _sum_blocks(function: Callable[..., Array], *arrays: Float[Array, "... rows"]) -> Array:
    """``function(*arrays)``, which is a sum over the rows, in blocks that fit a CPU's cache."""

    def block(start: Any, size: int) -> Array:
        return function(*(jax.lax.dynamic_slice_in_dim(each, start, size, axis=-1) for each in arrays))

    size = min(_BLOCK_ROWS, rows := arrays[0].shape[-1])
    blocks, left = divmod(rows, size)
    last = block(blocks * size, left)
    return jax.lax.fori_loop(0, blocks, lambda index, total: total + block(index * size, size), last)  # type: ignore[no-any-return]


def _sum_if_long(function: Callable[..., Array], *arrays: Float[Array, "... rows"]) -> Array:
    """Blocks take longer to compile. Without them, each call on a long table would map its scratch memory afresh."""
    return _sum_blocks(function, *arrays) if arrays[0].shape[-1] > _MANY_ROWS else function(*arrays)


def _sum_rows(coefficients: Float[Array, "*batch rows"], x: Float[Array, "inputs rows"]) -> Array:
    """``coefficients @ x.T``, in a form for which XLA does not transpose the table."""
    flat = jax.lax.collapse(coefficients, 0, coefficients.ndim - 1)
    if len(flat) == 2:  # Two products with a vector take a third of the time of one with a matrix.
        return jnp.stack([x @ each for each in flat]).reshape(*coefficients.shape[:-1], len(x))
    return jnp.einsum("in,bn->ib", x, flat).T.reshape(*coefficients.shape[:-1], len(x))


def _answers(logits: Float[Array, "outputs rows"], family: Family) -> Float[Array, "outputs rows"]:
    if family == "ridge":
        return logits
    return jax.nn.sigmoid(logits) if family == "logistic" else jax.nn.softmax(logits, axis=0)


def _penalties(regression: Regression, weights: Weights) -> Float[Array, " inputs"]:
    return regression.penalty * (jnp.arange(weights.shape[1]) < weights.shape[1] - 1) + _JITTER


def _losses(logits: Float[Array, "outputs rows"], y: Array, family: Family) -> Float[Array, " rows"]:
    if family == "ridge":
        return (logits[0] - y[0]) ** 2 / 2
    normalizer = jax.nn.softplus(logits[0]) if family == "logistic" else jax.nn.logsumexp(logits, axis=0)
    return normalizer - (logits * y).sum(axis=0)  # type: ignore[no-any-return]


def _hessian_product(x: Array, answers: Array, shares: Array, directions: Batch, family: Family) -> Batch:
    """The rows' Hessians, summed with ``shares``, times each direction."""
    changes = directions @ x
    if family == "logistic":
        changes *= answers * (1 - answers)
    elif family == "multiclass":
        changes = answers * (changes - (answers * changes).sum(axis=1, keepdims=True))
    return _sum_rows(changes * shares, x)


def _hessian(x: Array, answers: Array, shares: Array, family: Family) -> Float[Array, "weights weights"]:
    if family != "multiclass":
        return _gram(lambda part: part, _curvatures(answers, family)[0] * shares, x)
    blocks = _sum_rows((shares * answers)[:, None] * x, x)
    scaled = ((jnp.sqrt(shares) * answers)[:, None] * x).reshape(-1, x.shape[1])
    return jax.scipy.linalg.block_diag(*blocks) - _sum_rows(scaled, scaled)


def _curvatures(answers: Float[Array, "outputs rows"], family: Family) -> Float[Array, "outputs rows"]:
    return jnp.ones_like(answers) if family == "ridge" else answers * (1 - answers)


class _Newton(NamedTuple):
    weights: Weights
    inverse: Array
    """Of the Hessian, as it was last formed. For a wide model, of its diagonal."""
    decrement: Float[Array, ""]
    steps: Array


def _optimum(
    regression: Regression, shares: Array, start: Weights, family: Family, wide: bool
) -> tuple[Weights, Solver, Bool[Array, ""]]:
    """Newton's method with a line search, and a solver for the Hessian at the optimum.

    It ends with the first step that is about as small as the weights' sampling error, which leaves far less than that.
    """
    x, y, penalties = regression.x, regression.y, _penalties(regression, start)
    small = jnp.minimum(start.size * (shares @ shares), _LARGEST_LAST_STEP)

    def solver(answers: Array, inverse: Array) -> Solver:
        if not wide:
            return _by_inverse(inverse)
        return _by_conjugate_gradients(
            lambda batch: _hessian_product(x, answers, shares, batch, family) + penalties * batch, 1 / inverse
        )

    def invert(answers: Array) -> Array:
        if wide:
            return 1 / (_sum_rows(_curvatures(answers, family) * shares, x**2) + penalties)
        return jnp.linalg.inv(_hessian(x, answers, shares, family) + jnp.diag(jnp.tile(penalties, len(y))))

    def step(state: _Newton) -> _Newton:
        weights, logits = state.weights, state.weights @ x
        answers = _answers(logits, family)
        gradient = _sum_rows((answers - y) * shares, x) + penalties * weights
        stale = (state.steps % _STEPS_PER_HESSIAN == 0) | (state.decrement > _LONG_STEP)
        inverse = jax.lax.cond(stale, invert, lambda _: state.inverse, answers)
        move = solver(answers, inverse)(gradient[None])[0][0]
        lengths, change = jnp.array(_STEP_LENGTHS), move @ x
        losses = jax.lax.map(lambda length: shares @ _losses(logits - length * change, y, family), lengths)
        losses += (penalties * (weights - lengths[:, None, None] * move) ** 2).sum(axis=(1, 2)) / 2
        decrement = jnp.vdot(gradient, move)
        length = jnp.where(decrement <= small, 1, lengths[losses.argmin()])
        return _Newton(weights - length * move, inverse, decrement, state.steps + 1)

    shape = start.shape if wide else (start.size, start.size)
    end = jax.lax.while_loop(
        lambda state: (state.decrement > small) & (state.steps < _MOST_NEWTON_STEPS),
        step,
        _Newton(start, np.zeros(shape, start.dtype), np.array(np.inf, start.dtype), np.int32(0)),  # type: ignore[arg-type]
    )
    return end.weights, solver(_answers(end.weights @ x, family), end.inverse), end.decrement <= small


def _by_inverse(inverse: Float[Array, "weights weights"]) -> Solver:
    return lambda targets: ((targets.reshape(len(targets), -1) @ inverse).reshape(targets.shape), jnp.bool_(True))


def _by_conjugate_gradients(operator: Callable[[Batch], Batch], diagonal: Weights) -> Solver:
    """Preconditioned with the matrix's ``diagonal``."""
    # Imported late, since it loads Optax, which takes as long as surveying ten figures does.
    from jaxcpi.fleet.influence.solve import Status, solve

    scale = jax.lax.rsqrt(diagonal)

    def solve_one(target: Weights) -> tuple[Weights, Bool[Array, ""]]:
        solution, info = solve(
            lambda each: scale * operator((scale * each)[None])[0], scale * target, _CG_TOLERANCE, _MOST_CG_STEPS
        )
        return scale * solution, info.status == Status.SOLVED

    def solver(targets: Batch) -> tuple[Batch, Bool[Array, ""]]:
        solutions, solved = jax.vmap(solve_one)(targets)
        return solutions, solved.all()

    return solver

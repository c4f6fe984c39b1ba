"""Fitting an attack on a stored fleet, however large, a block of models at a time."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Key

from jaxcpi.attacks.attack import Attack
from jaxcpi.attacks.queries import Queries
from jaxcpi.attacks.registry import ATTACKS, load_attack
from jaxcpi.attacks.views import Viewer, Viewing, stream_views, view_name
from jaxcpi.data.groups import Question
from jaxcpi.data.loading import load_dataset
from jaxcpi.data.secret import MEAN
from jaxcpi.errors import InputError, whole_number
from jaxcpi.fleet.mesh import count, default_mesh, join, rechunk, select
from jaxcpi.formats.description import MOST_MODELS
from jaxcpi.formats.flax.fleet import Fleet
from jaxcpi.models.mlp import Params
from jaxcpi.progress import Progress, silent
from jaxcpi.study.audit.plan import plan_of
from jaxcpi.study.session.settings import StudySettings
from jaxcpi.tables.options import ReadOptions

_FEWEST_MODELS = 16
_MODELS_AT_ONCE = 256
_FOLDS = 5
Fits = list[tuple[Any, float]]
"""An attack's states, each with its share of a score."""


class FittedAttack:
    """What ``fit_attack`` returns: one fit for each block of shadows."""

    def __init__(self, attack: Attack, viewing: Viewing, fits: Fits) -> None:
        self._attack, self._viewing, self._fits = attack, viewing, fits

    def score(self, models: Any) -> np.ndarray:
        """One number per model, higher for a higher rate.

        ``models`` is a ``Fleet``, or parameters with a leading axis. They must have the shadows' network and inputs.
        """
        chunks = map(Fleet.params, models.chunks(_MODELS_AT_ONCE)) if isinstance(models, Fleet) else [models]
        return scores_of(self._attack, self._fits, _views(self._attack, self._viewing, chunks))


def fit_attack(
    fleet: Fleet,
    data: Any,
    *,
    secret: str,
    seed: int,
    within: str | None = None,
    attack: str = "probes",
    rates: Any = None,
    block: int = 4096,
    reading: ReadOptions | None = None,
    progress: Progress = silent,
) -> FittedAttack:
    """Fit one of the audit's attacks on a stored fleet, with one block's views in memory at a time.

    Shadows that only approximate a trained model must not outvote those that are one. Brief ones get a fit of their
    own, which counts as far as it helps on the trained ones. Near copies of a reference are left out. With fewer than
    16 trained models, as in ``fleet[references:]``, all count alike.

    Args:
        fleet: The shadows, from ``load_fleet``.
        data: The attacker's rows, with the label and the secret's column. The queries are chosen from them.
        secret: The group or the mean, as in ``audit``.
        seed: Of the queries and the fits.
        within: The group that the secret is measured in, as in ``audit``.
        attack: An attack's name, as in a report.
        rates: Each shadow's rate. The default is ``fleet.rates()``, the rates of the fleet's first secret.
        block: The most shadows in one fit. A larger fleet gets an ensemble of fits.
        reading: How to read a file that is ambiguous.
        progress: Told how many blocks are done.
    """
    if attack not in ATTACKS:
        raise InputError(f"There is no attack {attack!r}. The attacks are {', '.join(ATTACKS)}.")
    if ATTACKS[attack].needs_classes and not fleet.classes:
        raise InputError(f"The attack {attack} needs classes, and this fleet's models are regressions.")
    if fleet.model is None:
        raise InputError("This fleet's network is your own. Give it, as load_fleet(folder, model=...).")
    if len(fleet) < _FEWEST_MODELS:
        raise InputError(f"An attack needs at least {_FEWEST_MODELS} shadows, and the fleet has {len(fleet)}.")
    rates = np.asarray(fleet.rates() if rates is None else rates, np.float32)
    if rates.shape != (len(fleet),) or not np.isfinite(rates).all() or rates.min() == rates.max():
        raise InputError(f"rates= takes one number for each of the {len(fleet):,} shadows, and not all the same.")
    block = whole_number("block", block, _FEWEST_MODELS, MOST_MODELS)
    chosen, settings = load_attack(attack), StudySettings(seed=seed)
    key, question = jax.random.key(np.uint32(settings.seed)), _question(fleet, secret, within, rates)
    viewing = Viewing(key, Viewer((chosen.view,), fleet.model), _queries(fleet, data, question, settings, reading))
    references = fleet.references()
    kinds = np.flatnonzero(references < 0), np.flatnonzero(references == np.asarray(fleet._models))
    if len(kinds[0]) < _FEWEST_MODELS:
        kinds = np.arange(len(fleet)), kinds[1][:0]

    def views_of(places: np.ndarray) -> Any:
        return join(_views(chosen, viewing, _params_at(fleet, places)))

    return FittedAttack(chosen, viewing, fit_kinds(key, chosen, views_of, rates, kinds, block, progress))


def fit_kinds(
    key: Key[Array, ""],
    attack: Attack,
    views_of: Callable[[np.ndarray], Any],
    rates: np.ndarray,
    kinds: tuple[np.ndarray, np.ndarray],
    block: int,
    progress: Progress = silent,
) -> Fits:
    """Fit an ensemble. ``kinds`` has the indices of the fully trained shadows, and then those of the brief ones."""
    cuts, states = (float(rates.mean()),), []

    def fit(number: int, views: Any, rates: np.ndarray) -> Any:
        return jax.block_until_ready(attack.fit(jax.random.fold_in(key, number), views, rates, cuts))

    trained, brief = _blocks(kinds[0], block), _blocks(kinds[1], block) if len(kinds[1]) >= _FEWEST_MODELS else []
    for done, places in enumerate(blocks := [*trained, *brief]):
        progress("Fitting the attack", done, len(blocks))
        states.append(fit(done, views_of(places), rates[places]))
    fits = [(state, 1 / len(trained)) for state in states[: len(trained)]]
    if brief:
        views, own = views_of(trained[0]), rates[trained[0]]
        others = scores_of(attack, [(state, 1) for state in states[len(trained) :]], [views])
        weight = _blend_weight(others, _held_out(attack, fit, views, own), own)
        fits += [(state, weight) for state in states[len(trained) :]]
    progress("Fitting the attack", len(blocks), len(blocks))
    return fits


def _blocks(places: np.ndarray, most: int) -> list[np.ndarray]:
    """Blocks of equal size, so that the fit compiles once. Neighboring blocks may share one shadow."""
    blocks = -(-len(places) // most)
    size = -(-len(places) // blocks)
    return [places[start : start + size] for start in np.linspace(0, len(places) - size, blocks).round().astype(int)]


def _held_out(attack: Attack, fit: Callable[..., Any], views: Any, rates: np.ndarray) -> np.ndarray:
    """Each shadow's score from a fit on others."""
    scores, size = np.empty(len(rates)), -(-len(rates) // _FOLDS)
    for start in range(0, len(rates), size):
        held, rest = np.split(np.roll(np.arange(len(rates)), -start), [size])
        scores[held] = scores_of(attack, [(fit(start, select(views, rest), rates[rest]), 1)], [select(views, held)])
    return scores


def _blend_weight(others: np.ndarray, own: np.ndarray, rates: np.ndarray) -> float:
    """The least-squares weight for adding the scores ``others`` to ``own``, from zero up to equal influence."""
    if not (others.std() > 0 and own.std() > 0):
        return 0.0
    standard = np.column_stack([(each - each.mean()) / each.std() for each in (own, others)])
    first, second = np.linalg.lstsq(standard, rates - rates.mean())[0]
    return float(second / max(first, second) * own.std() / others.std()) if second > 0 else 0.0


def scores_of(attack: Attack, fits: Fits, chunks: Iterable[Any]) -> np.ndarray:
    scores = [np.empty(0)]
    for views in rechunk(chunks, _MODELS_AT_ONCE):
        # Padded, so that the attack compiles once.
        padded = jax.device_put(select(views, np.arange(_MODELS_AT_ONCE) % count(views)))
        total = sum(share * np.asarray(attack.score(state, padded), float) for state, share in fits)
        scores.append(np.asarray(total)[: count(views)])
    return np.concatenate(scores)


def _question(fleet: Fleet, secret: str, within: str | None, rates: np.ndarray) -> Question:
    """A mean has no standard band, so that of the shadows is taken."""
    band = (float(rates.min()), float(rates.max()))
    return Question(
        secrets=(secret,),
        label=fleet.label,
        between=(band,) if MEAN.fullmatch(str(secret)) else (),
        within=() if within is None else (within,),
        task="classification" if fleet.classes else "regression",
    )


def _queries(
    fleet: Fleet, data: Any, question: Question, settings: StudySettings, reading: ReadOptions | None
) -> Queries:
    dataset = load_dataset(data, question, reading)
    if dataset.classes != fleet.classes:
        raise InputError(f"The data has the classes {list(dataset.classes)}, and the fleet {list(fleet.classes)}.")
    x = fleet.transform(data, reading=reading)
    dataset = replace(dataset, x=x if dataset.rows is None else x[dataset.rows], encoder=fleet._described.encoder)
    return plan_of(dataset, settings, crossed=False).queries[0]


def _params_at(fleet: Fleet, places: np.ndarray) -> Iterator[Params]:
    for part in np.split(places, np.flatnonzero(np.diff(places // _MODELS_AT_ONCE)) + 1):
        yield select(fleet[part[0] : part[-1] + 1].params(), part - part[0])


def _views(attack: Attack, viewing: Viewing, chunks: Iterable[Params]) -> Iterator[Any]:
    return (views[view_name(attack.view)] for views in stream_views(viewing, chunks, default_mesh()))

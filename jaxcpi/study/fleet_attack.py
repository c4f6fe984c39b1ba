"""Fitting an attack on a stored fleet, however large, a block of models at a time."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxcpi.attacks.attack import Attack
from jaxcpi.attacks.queries import Queries
from jaxcpi.attacks.table import ATTACKS, load_attack
from jaxcpi.attacks.views import Viewer, Viewing, stream_views, view_name
from jaxcpi.data.groups import Question
from jaxcpi.data.loading import load_dataset
from jaxcpi.errors import InputError, whole_number
from jaxcpi.fleet.mesh import count, default_mesh, join, rechunk, select
from jaxcpi.formats.description import MOST_MODELS
from jaxcpi.formats.stored_fleet import Fleet
from jaxcpi.progress import Progress, silent
from jaxcpi.study.dealt import dealt_of
from jaxcpi.study.settings import Settings
from jaxcpi.tables.options import ReadOptions

_FEWEST_MODELS = 16
_MODELS_AT_ONCE = 256


class FittedAttack:
    """What ``fit_attack`` returns: one fit for each block of shadows."""

    def __init__(self, attack: Attack, viewing: Viewing, states: list[Any]) -> None:
        self._attack, self._viewing, self._states = attack, viewing, states

    def score(self, models: Any) -> np.ndarray:
        """One number per model, higher for a higher rate: the mean of the blocks' scores.

        ``models`` is a ``Fleet``, or parameters with a leading axis. They must have the shadows' network and inputs.
        """
        scores = [np.empty(0)]
        for views in rechunk(_views(self._attack, self._viewing, models), _MODELS_AT_ONCE):
            # Padded, so that the attack compiles once.
            padded = jax.device_put(select(views, np.arange(_MODELS_AT_ONCE) % count(views)))
            total = sum(np.asarray(self._attack.score(state, padded), float) for state in self._states)
            scores.append(np.asarray(total)[: count(views)] / len(self._states))
        return np.concatenate(scores)


def fit_attack(
    fleet: Fleet,
    data: Any,
    *,
    secret: str,
    seed: int,
    attack: str = "probes",
    rates: Any = None,
    block: int = 4096,
    reading: ReadOptions | None = None,
    progress: Progress = silent,
) -> FittedAttack:
    """Fit one of the audit's attacks on every model of a stored fleet, with one block's views in memory at a time.

    Args:
        fleet: The shadows, from ``load_fleet``.
        data: The attacker's rows, with the label and the secret's column. The queries are chosen from them.
        secret: The group, as in ``audit``.
        seed: Of the queries and the fits.
        attack: An attack's name, as in a report.
        rates: Each shadow's rate. The default is ``fleet.rates()``, the rates of the fleet's first secret.
        block: The most shadows in one fit. A larger fleet gets an ensemble of fits.
        reading: How to read a file that is ambiguous.
        progress: Told how many blocks are done.
    """
    if attack not in ATTACKS:
        raise InputError(f"There is no attack {attack!r}. The attacks are {', '.join(ATTACKS)}.")
    if fleet.model is None:
        raise InputError("This fleet's network is your own. Give it, as load_fleet(folder, model=...).")
    if len(fleet) < _FEWEST_MODELS:
        raise InputError(f"An attack needs at least {_FEWEST_MODELS} shadows, and the fleet has {len(fleet)}.")
    rates = np.asarray(fleet.rates() if rates is None else rates, np.float32)
    if rates.shape != (len(fleet),) or not np.isfinite(rates).all() or rates.min() == rates.max():
        raise InputError(f"rates= takes one number for each of the {len(fleet):,} shadows, and not all the same.")
    blocks = -(-len(fleet) // whole_number("block", block, _FEWEST_MODELS, MOST_MODELS))
    chosen, settings = load_attack(attack), Settings(seed=seed)
    key = jax.random.key(np.uint32(settings.seed))
    viewing = Viewing(key, Viewer((chosen.view,), fleet.model), _queries(fleet, data, secret, settings, reading))

    # Blocks have one size, so the fit compiles once. Neighbors may share one shadow.
    size, cuts, states = -(-len(fleet) // blocks), (float(rates.mean()),), []
    for done, start in enumerate(np.linspace(0, len(fleet) - size, blocks).round().astype(int).tolist()):
        progress("Fitting the attack", done, blocks)
        views = join(_views(chosen, viewing, fleet[start : start + size]))
        state = chosen.fit(jax.random.fold_in(key, done), views, rates[start : start + size], cuts)
        states.append(jax.block_until_ready(state))
        del views
    progress("Fitting the attack", blocks, blocks)
    return FittedAttack(chosen, viewing, states)


def _queries(fleet: Fleet, data: Any, secret: str, settings: Settings, reading: ReadOptions | None) -> Queries:
    dataset = load_dataset(data, Question(secrets=(secret,), label=fleet.label), reading)
    if dataset.classes != fleet.classes:
        raise InputError(f"The data has the classes {list(dataset.classes)}, and the fleet {list(fleet.classes)}.")
    x = fleet.transform(data, reading=reading)
    dataset = replace(dataset, x=x if dataset.rows is None else x[dataset.rows], encoder=fleet._described.encoder)
    return dealt_of(dataset, settings, crossed=False).queries[0]


def _views(attack: Attack, viewing: Viewing, models: Any) -> Iterator[Any]:
    chunks = (part.params() for part in models.chunks(_MODELS_AT_ONCE)) if isinstance(models, Fleet) else [models]
    return (views[view_name(attack.view)] for views in stream_views(viewing, chunks, default_mesh()))

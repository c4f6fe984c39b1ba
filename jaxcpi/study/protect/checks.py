"""Checks that a protected model can take the old one's place: three before the long work, and one of the final share.

1. The old model must score sensibly on the table as jaxcpi feeds it (``jaxcpi.trainers.old_model``).
2. An unprotected refit must reproduce it (``reproduction``).
3. A share, loaded by its own library, must answer as the model in memory does, and have the old file's signature.
"""

import tempfile
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxcpi.data.trial import trial_rows
from jaxcpi.errors import InputError
from jaxcpi.formats.release import SHARE_FILES, Release
from jaxcpi.formats.served import answers_from_folder
from jaxcpi.share.folder import write_share
from jaxcpi.study.audit.plan import check_auditable
from jaxcpi.study.drift.evidence import check_across
from jaxcpi.study.partner.program import check_partner
from jaxcpi.study.protect.shared_model import trial_set
from jaxcpi.study.session.experiment import Experiment
from jaxcpi.trainers.side_by_side import warm_up

if TYPE_CHECKING:
    from jaxcpi.study.protect.reproduction import Reproduction
    from jaxcpi.trainers.old_model import OldModel

_CHECKED_ROWS = 2000
_TOLERANCE = 1e-3
# ONNX's trees compare in float32, so a value on a threshold can take the other branch.
_MOST_DIFFERING = 0.01


def check_audit_flags(experiment: Experiment) -> None:
    """Refuse a table that cannot be audited as the flags ask. It trains nothing, so it comes first."""
    check_auditable(experiment)
    check_across(experiment)
    check_partner(experiment)


def check_old_model(experiment: Experiment) -> tuple[dict[str, Any] | None, Release | None]:
    """The first two checks. Returns the report's ``reproduction``, if there is an old model, and a trial for the third.

    Raises:
        InputError: If the gap to the old model points to a fault that a flag mends, unless ``--allow-different`` is
            given.
    """
    warm_up(trainer := experiment.trainer)
    if (old := trainer.release_info.replaces) is not None:
        with _reproducing(experiment, old, keep_refit=True) as finished:
            found = finished()
        if found.causes and not experiment.settings.allow_different:
            raise InputError(f"{' '.join(found.causes)} To go on with a model that differs, add --allow-different.")
        return found.to_dict(), found.refit
    if trainer.capabilities.hand_over_can_fail:
        return None, trainer.release(trial_set(experiment, trial_rows(experiment.dataset, 0), epochs=1))
    return None, None


def check_trial_share(experiment: Experiment, trial: Release | None) -> None:
    """The third check, where a hand-over can fail. It has no work for the workers."""
    if trial is not None:
        with tempfile.TemporaryDirectory() as temporary:
            write_share(folder := Path(temporary) / "share", trial, experiment.dataset, {}, None)
            check_share(folder, trial, experiment)


@contextmanager
def checking_reproduction(experiment: Experiment) -> Iterator[Callable[[], dict[str, Any] | None]]:
    """Gives a function that waits for the report's ``reproduction``, as above.

    An audit hands nothing over, so every finding is only a warning, and need not come before the long work.
    """
    warm_up(experiment.trainer)
    if (old := experiment.trainer.release_info.replaces) is None:
        yield lambda: None
        return
    with _reproducing(experiment, old, keep_refit=False) as finished:
        yield lambda: finished().to_dict()


def _reproducing(
    experiment: Experiment, old: "OldModel", keep_refit: bool
) -> AbstractContextManager[Callable[[], "Reproduction"]]:
    # It imports scikit-learn, which a network does not need.
    from jaxcpi.study.protect.reproduction import reproducing

    return reproducing(experiment, old, keep_refit)


def check_share(folder: Path, release: Release, experiment: Experiment) -> None:
    """Check the share that was just written for ``release``. If it fails, its files are removed.

    Raises:
        InputError: If its model cannot be loaded, answers otherwise than ``release``, or lacks the old signature.
    """
    try:
        if fault := _fault_of(folder, release, experiment):
            raise InputError(f"The model is not handed over, because {fault}.")
    except InputError:
        for name in SHARE_FILES:
            (folder / name).unlink(missing_ok=True)
        raise


def _fault_of(folder: Path, release: Release, experiment: Experiment) -> str | None:
    dataset, old = experiment.dataset, experiment.trainer.release_info.replaces
    rows = np.random.default_rng(0).permutation(len(dataset.y))[:_CHECKED_ROWS]
    if (served := answers_from_folder(folder, release, dataset, rows)) is None:
        return None
    if old is not None and (parts := old.signature_differences(folder)):
        return f"its file differs from {old.name} in its {' and '.join(parts)}"
    wanted = release.answers(release.inputs_at(dataset, rows))
    agreeing = np.abs(served - wanted).max(axis=1) <= _TOLERANCE * np.abs(wanted).mean()
    if agreeing.mean() >= 1 - _MOST_DIFFERING:
        return None
    return (
        f"its file, once it is loaded again, answers otherwise than the model in memory on {(~agreeing).sum():,} of "
        f"{len(rows):,} rows. A model that answers at random, as with dropout, must be put in evaluation mode"
    )

"""Membership inference on Bank beside SACRO-ML's LiRA, with the same rows and as many reference models.

python -m venv peer && peer/bin/pip install sacroml
python -m scripts.partner.beside_sacroml peer/bin/python --seed 1

Each tool attacks a target from its own training code, and jaxcpi also attacks the peer's target. Times are CPU
seconds for the reference models and the test, with compiling and without imports.
"""

import argparse
import os
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
from joblib import parallel_config

from jaxcpi.attacks.membership import membership_statistic
from jaxcpi.attacks.membership_roc import roc_curve
from jaxcpi.fleet.runtime import Runtime
from jaxcpi.fleet.train import make_members
from jaxcpi.study.partner.fleets import observe_sets
from jaxcpi.study.partner.rows import KNOWN, PartnerRows
from jaxcpi.study.partner.single_rows import study_references
from jaxcpi.study.partner.training_sets import TrainingSets
from scripts.partner.setups import bank, planned

_EPOCHS = 100
_MODELS = {"forest": {"estimator": "random-forest"}, "network": {"hidden": (64,), "epochs": _EPOCHS}}


def compare(python: str, kind: str, rows: int, models: int, seed: int) -> str:
    """The first ``rows`` are the members, the next are the others, and the last train a model that saw neither."""
    table = bank(3 * rows, seed)
    plan, built = planned(table, label="y", secret="housing=yes", rows=rows, seed=seed, **_MODELS[kind])
    dataset, index = plan.dataset, np.arange(2 * rows)
    labels, member = dataset.labels[index], index < rows
    with tempfile.TemporaryDirectory() as folder:
        np.savez(Path(folder) / "rows.npz", x=dataset.x[index], y=labels, member=member, epochs=_EPOCHS)
        command = [python, str(Path(__file__).with_name("sacroml_lira.py")), folder, kind, str(models)]
        # More threads would only add to the peer's CPU time.
        subprocess.run(command, check=True, env=os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"})
        peer = dict(np.load(Path(folder) / "peer.npz"))

    known = PartnerRows(attack=KNOWN, plan=plan, secret=0, index=index, labels=labels, probes=index[:0])
    with parallel_config("sequential"):  # So that this process's clock counts every fit.
        began = time.process_time()
        references = study_references(known, Runtime(), built, models)
        seconds = time.process_time() - began
        sets = np.stack([index[:rows], np.arange(2 * rows, 3 * rows)]).astype(np.int32)
        targets = TrainingSets("targets", make_members(np.full(2, 0.5)), sets, dataset.labels[sets])
        answers = observe_sets(known, Runtime(), built, targets, "targets").on_rows
    statistics = membership_statistic(np.concatenate([answers, peer["answers"][None]]), labels, references.floor)
    own, unrelated, peers = (roc_curve(each, member).auc for each in references.test.log_ratios(statistics))
    return (
        f"{kind}: SACRO-ML {peer['areas'][0]:.3f} offline and {peer['areas'][1]:.3f} online, in "
        f"{peer['seconds']:.1f} s. jaxcpi {own:.3f} on its own target and {peers:.3f} on the peer's, in "
        f"{seconds:.1f} s. A model that saw none of the rows: {unrelated:.3f}."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("python", help="of an environment that has SACRO-ML")
    parser.add_argument("--kinds", nargs="+", choices=_MODELS, default=list(_MODELS))
    parser.add_argument("--rows", type=int, default=1500)
    parser.add_argument("--models", type=int, default=64)
    parser.add_argument("--seed", type=int, default=1)
    args = parser.parse_args()
    for kind in args.kinds:
        print(compare(args.python, kind, args.rows, args.models, args.seed), flush=True)


if __name__ == "__main__":
    main()

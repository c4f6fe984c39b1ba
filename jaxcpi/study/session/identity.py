"""What ties checkpoints to a job: all that changes its models, under the names by which the user knows it."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import jax
import numpy as np

from jaxcpi.data.groups import Question
from jaxcpi.jobs.fingerprint import fingerprint
from jaxcpi.printable import printable
from jaxcpi.study.session.experiment import Experiment

UNKNOWN = "unknown"
DRAWING = "the way of drawing rows"
_DATA = "the table's contents"
_DIGEST = "digest "
# These say how many models are wanted, or how they are judged. They change none.
_FREE = ("shadows", "selection", "victims", "tolerance", "all_attacks", "allow_different", "across")
# A change in one of these changes the encoded rows too, though the table is the same.
_ENCODING = (
    "--label",
    "--task",
    "--secret",
    "--drop",
    "--weight",
    "--offset",
    "--id",
    "the band",
    DRAWING,
)
_OBJECTS = ("model", "estimator", "train", "optimizer", "start")


def identify(
    command: str, experiment: Experiment, question: Question, particulars: Mapping[str, Any]
) -> dict[str, Any]:
    """Plain JSON values. A part that cannot be told from another of its kind is ``UNKNOWN``."""
    dataset, settings, config = experiment.dataset, experiment.settings, jax.config.values
    given = {field.name: getattr(settings, field.name) for field in fields(settings) if field.name not in _FREE}
    given |= {
        "rows": experiment.sizes.rows,
        "epochs": experiment.sizes.epochs,
        "learning_rate": float(settings.learning_rate),
    }
    if (digest := getattr(settings.model, "digest", None)) is not None and experiment.trainer.settings.get("file"):
        given["model"], given["model_file"] = None, _DIGEST + digest
    job = {
        "the command": command,
        _DATA: _DIGEST + contents_digest(experiment),
        "--label": dataset.label,
        "--task": None if dataset.classes else "regression",
        "--secret": [group.text for group in dataset.groups],
        "--drop": sorted(set(map(dataset.table.column if dataset.table is not None else str, question.drop))),
        **{f"--{role}": column for role, column in dataset.roles.items()},
        "the band": [" or ".join(map(band.show, band.worlds)) or band.text for band in dataset.bands],
        DRAWING: "raking" if len(dataset.groups) > 1 else None,
        "--thresholds": [band.thresholds for band in dataset.bands],
        "the exact rates": _DIGEST + str(fingerprint([(band.low, band.high, band.worlds) for band in dataset.bands])),
        **{f"{name}=" if name in _OBJECTS else "--" + name.replace("_", "-"): value for name, value in given.items()},
        **{f"the {name}": value for name, value in particulars.items()},
        "JAX's random numbers": [config["jax_default_prng_impl"], config["jax_threefry_partitionable"]],
        "JAX's 64-bit mode": config["jax_enable_x64"],
    }
    if str(particulars.get("defense")).startswith("custom ") and particulars.get("custom defense") is None:
        job["the custom defense"] = UNKNOWN
    return {name: _plain(value) for name, value in job.items() if value is not None}


def upgraded(recorded: Mapping[str, Any], job: Mapping[str, Any]) -> dict[str, Any]:
    """A recorded job in today's terms.

    Earlier releases knew a model's file by the settings that they read from it. Such a job carries on with its seed,
    and so with its selection of rows. Its checkpoints no longer match, and their models are fitted anew.
    """
    recorded = dict(recorded)
    # Several secrets were once drawn as independent. For protect, the new way would be a second selection of rows.
    if (way := job.get(DRAWING)) and job["the command"] != "protect":
        recorded.setdefault(DRAWING, way)
    if "--model-file" in job and "model=" in recorded:
        return {name: value for name, value in recorded.items() if name != "model="} | {
            "--model-file": job["--model-file"]
        }
    return dict(recorded)


def unknown_parts(job: Mapping[str, Any]) -> list[str]:
    return [name for name, value in job.items() if value == UNKNOWN and not name.startswith("--")]


def differences(there: Mapping[str, Any], here: Mapping[str, Any]) -> str:
    """What sets two jobs apart, in words. It is empty if nothing does."""
    names = [name for name in {**here, **there} if there.get(name) != here.get(name)]
    if any(name in _ENCODING for name in names):
        names = [name for name in names if name not in (_DATA, "the exact rates")]
    if "the band" in names:
        names = [name for name in names if name != "--thresholds"]
    return "; ".join(_difference(name, there.get(name), here.get(name)) for name in names)


def _difference(name: str, there: Any, here: Any) -> str:
    if any(str(value).startswith(_DIGEST) or value == UNKNOWN for value in (there, here)):
        return f"{name} {'differ' if name in (_DATA, 'the exact rates') else 'differs'}"
    if isinstance(there, dict) and isinstance(here, dict):
        return f"in {name}, {differences(there, here)}"
    return f"{name} is {_shown(there)} there and {_shown(here)} here"


def _shown(value: Any) -> str:
    if isinstance(value, list):
        return " ".join(map(_shown, value)) or "none"
    return "not given" if value is None else printable(str(value).removesuffix(" {}"))


def _plain(value: Any) -> Any:
    try:
        if not hasattr(value, "_fields"):
            return json.loads(json.dumps(value, allow_nan=False))
    except (TypeError, ValueError):
        pass
    digest = fingerprint(value)
    return UNKNOWN if digest is None else _DIGEST + digest


def contents_digest(experiment: Experiment) -> str:
    """The rows as models see them, so the same table in another file or format is the same job."""
    dataset, digest = experiment.dataset, hashlib.sha256()
    roles = (dataset.weights, dataset.offsets, dataset.customers)
    for array in (dataset.x, dataset.labels, dataset.cell, *experiment.trainer.contents, *roles):
        if array is None:
            continue
        digest.update(repr(array.shape).encode())
        digest.update(np.ascontiguousarray(array).data)
    digest.update(json.dumps([dataset.classes, list(dataset.columns)]).encode())
    if dataset.encoder is not None:
        columns = [part | {"style": None} for part in dataset.encoder.to_dict()["columns"]]
        digest.update(json.dumps(columns, default=str).encode())
    return digest.hexdigest()[:32]

"""``audit --model``: what the audit's attacker reads from that very file's answers, and what the file states."""

import os
from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxcpi.attacks.answers import answers as natural_answers
from jaxcpi.attacks.registry import load_attack
from jaxcpi.attacks.views import Viewer, Viewing, stream_views, view_name
from jaxcpi.data.dataset import Dataset
from jaxcpi.data.groups import Group
from jaxcpi.errors import InputError
from jaxcpi.fleet.gradients import to_probabilities
from jaxcpi.fleet.mesh import join
from jaxcpi.fleet.runtime import Runtime
from jaxcpi.formats.onnx.model import OnnxModel
from jaxcpi.formats.onnx.search import scan_constants, scan_mean
from jaxcpi.study.audit.attacker import AttackerSet
from jaxcpi.study.audit.observe import views_for
from jaxcpi.study.audit.plan import AuditPlan
from jaxcpi.study.audit.run import AuditRun
from jaxcpi.study.scan import scan_model
from jaxcpi.study.session.defense_choice import choose
from jaxcpi.tables.spelling import listing, match
from jaxcpi.tables.table import Table
from jaxcpi.trainers.old_model import OldModel
from jaxcpi.verdict.headline import calibrate
from jaxcpi.verdict.rule import INCONCLUSIVE, LEAKS, worst

_UNUSUAL = 1.25


class RateEstimate(NamedTuple):
    rate: float
    interval: tuple[float, float]
    """It holds 90% of the true rates of the third of the victims whose estimates are nearest to this one."""
    unusual: bool
    """Whether the model's answers lie clearly farther from the audited models' mean than any of theirs do."""


def estimate_rates(
    plan: AuditPlan, runtime: Runtime, control: AuditRun, answers: Sequence[np.ndarray]
) -> list[RateEstimate]:
    """From the model's answers to each secret's queries, [variants, queries, classes]."""
    estimates, viewer = [], Viewer(views_for(plan, choose("none")), None)
    for secret, (attacker_sets, given) in enumerate(zip(control.attacker_sets, answers, strict=True)):
        viewing = Viewing(plan.key("trained"), viewer, plan.queries[secret])
        views, readings, ends = join(stream_views(viewing, [given[None]], runtime.mesh)), [], []
        # Each pool shifts the scale in its own way, so the interval covers every pool's reading.
        for role, attacker_set in attacker_sets.items():
            seen, rates = control.fleets[role].views[secret], control.fleets[role].rates[:, secret]
            *known, reading = _readings(attacker_set, seen, views, rates.astype(float))
            gaps = np.abs(np.array(known) - reading)
            readings.append(reading)
            ends += np.quantile(rates[gaps <= np.quantile(gaps, 1 / 3)], (0.05, 0.95)).tolist()
        every = join(fleet.views[secret] for fleet in control.fleets.values())
        name = view_name(natural_answers) if view_name(natural_answers) in views else next(iter(views))
        usual, own = (jax.tree.leaves(each[name])[0] for each in (every, views))
        usual, own = (np.reshape(each, (len(each), -1)) for each in (usual, own))
        spreads, distance = (np.sqrt(((each - usual.mean(axis=0)) ** 2).mean(axis=1)) for each in (usual, own))
        unusual = bool(distance[0] > _UNUSUAL * spreads.max())
        estimates.append(RateEstimate(float(np.mean(readings)), (min(ends), max(ends)), unusual))
    return estimates


def _readings(attacker_set: AttackerSet, seen: dict[str, Any], views: dict[str, Any], rates: np.ndarray) -> np.ndarray:
    """The estimated rates of the victims, and last of the file. For this one model, the victims are shadows too."""
    both, band = join([{name: seen[name] for name in views}, views]), attacker_set.reading.band
    if views.keys() == seen.keys():
        candidates = [attacker_set.score(both)[attacker_set.informed][attacker_set.attack]]
    else:  # The file's stored numbers do not line up with the victims', so the best attack on answers reads it.
        attacks = [(load_attack(name), state) for name, state in attacker_set.attackers[True].states.items()]
        candidates = [
            np.asarray(attack.score(state, both[view_name(attack.view)]), float)
            for attack, state in attacks
            if view_name(attack.view) in views
        ]
    readings = [calibrate(scores[:-1], rates, band).estimate(scores) for scores in candidates]
    return min(readings, key=lambda each: np.abs(each[:-1] - rates).mean())


def old_model_fields(plan: AuditPlan, runtime: Runtime, control: AuditRun) -> dict[str, Any]:
    """What a file of a format that can be trained again adds to the report: the same as ``trained_fields``.

    In place of a search among its constants, it is scanned for each secret.
    """
    old, dataset, answers = plan.trainer.release_info.replaces, plan.dataset, []
    if old is None or dataset.table is None or dataset.rows is None:
        return {}
    for group, queries in zip(dataset.groups, plan.queries, strict=True):
        rows, *_ = donors = dataset.rows[np.asarray(queries.source)]
        tables, every = (_switched(dataset.table, group.column, rows, donor) for donor in donors), np.arange(len(rows))
        variants = np.stack([old.answers(replace(dataset, table=table, rows=every), every) for table in tables])
        scaled = variants if dataset.target is None else to_probabilities(dataset.target.scaled(variants))
        answers.append(np.asarray(scaled, np.float32))
    secrets, verdict = [], control.outcome.verdict
    for group, estimate in zip(dataset.groups, estimate_rates(plan, runtime, control, answers), strict=True):
        stated = _stated(old, dataset, group) if plan.access == "weights" else None
        if stated is not None and stated["narrow"]:
            verdict = LEAKS
        found = {"estimate": estimate.rate, "interval": estimate.interval, "unusual": estimate.unusual}
        secrets.append({"secret": group.text, "rate": group.rate, **found, "matches": [], "stated": stated})
    worse = {} if verdict == control.outcome.verdict else {"verdict": verdict, "passes": False}
    return {"trained": {"file": old.name, "secrets": secrets}, **worse}


def _stated(old: OldModel, dataset: Dataset, group: Group) -> dict[str, Any] | None:
    """What ``scan`` finds, or None. ``narrow`` says that it is a hard statement within less than half of the band."""
    if group.column is None or group.within is not None:
        return None
    secret = group.text
    if group.column == dataset.label and dataset.classes:  # The file may know the classes by other names.
        inside, names = set(dataset.y[group.cells == 1].tolist()), old.signature.class_names
        places = [place for place, own in enumerate(old.order or range(len(dataset.classes))) if own in inside]
        secret = "label=" + ",".join(str(place if names is None else names[place]) for place in places)
    try:
        (told,) = scan_model(old.path, [secret], None)["secrets"]
    except InputError:  # The secret cannot be put in terms of the file's inputs.
        return None
    if told["certainty"] is None or told["label"] != (group.column == dataset.label):
        return None
    narrow = told["certainty"] != "estimate" and told["high"] - told["low"] < (group.band.high - group.band.low) / 2
    return {key: told[key] for key in ("low", "high", "certainty", "where")} | {"narrow": narrow}


def ask_file(path: str | os.PathLike[str], plan: AuditPlan, runtime: Runtime) -> list[np.ndarray]:
    """The file's answers to each secret's queries, with the classes in the data's order."""
    dataset, answers = plan.dataset, []
    model = OnnxModel(path, regression=dataset.target is not None)
    for notice in () if dataset.table is None else model.notices(dataset.table):
        runtime.progress(notice, 0, 0)
    for group, queries in zip(dataset.groups, plan.queries, strict=True):
        if dataset.table is None or dataset.rows is None:
            variants = [model.run_matrix(x) for x in np.asarray(queries.x)]
        else:
            rows, *_ = donors = dataset.rows[np.asarray(queries.source)]
            tables = (_switched(dataset.table, group.column, rows, donor) for donor in donors)
            variants = [model.probabilities(table, columns=list(dataset.columns)) for table in tables]
        if (target := dataset.target) is None:
            answers.append(np.stack(variants)[..., _class_places(model, dataset, variants[0].shape[1])])
        else:
            answers.append(np.asarray(to_probabilities(target.scaled(np.stack(variants)))))
    return answers


def _switched(table: Table, column: str | None, rows: np.ndarray, donors: np.ndarray) -> Table:
    """``rows``, with their values in ``column`` taken from ``donors``."""

    def switch(frame: pd.DataFrame) -> pd.DataFrame:
        switched = frame.iloc[rows].reset_index(drop=True)
        if column is not None:
            switched[column] = frame[column].iloc[donors].array
        return switched

    return replace(table, frame=switch(table.frame), cells=None if table.cells is None else switch(table.cells))


def _class_places(model: OnnxModel, dataset: Dataset, outputs: int) -> list[int]:
    """Classes that the file does not name, or only numbers from 0, are taken to be in sorted order."""
    places = match(dataset.classes, model.classes) if model.classes else []
    if sorted(places) == list(range(outputs)):
        return places
    if outputs == len(dataset.classes) and model.classes in (None, tuple(map(str, range(outputs)))):
        return list(range(outputs))
    own = f"the classes {listing(model.classes, 5)}" if model.classes else f"{outputs} classes"
    raise InputError(f"{model.path} has {own}, and the label has {listing(dataset.classes, 5)}. Check --label.")


def trained_fields(
    path: str | os.PathLike[str],
    plan: AuditPlan,
    runtime: Runtime,
    control: AuditRun,
    answers: list[np.ndarray],
    handed_over: bool,
) -> dict[str, Any]:
    """What the file adds to the report. Its constants can make the audit's ``verdict`` worse, and never better."""
    secrets, verdict = [], control.outcome.verdict
    for group, estimate in zip(plan.dataset.groups, estimate_rates(plan, runtime, control, answers), strict=True):
        band = group.band
        scan = scan_mean(path, group.rate, band.high - band.low) if band.unit else scan_constants(path, group.rate)
        matches = [asdict(each) | {"real": each.real} for each in scan.matches if each.real or each.is_share]
        verdict = worst([verdict, *(LEAKS if each["real"] else INCONCLUSIVE for each in matches)])
        found = {"estimate": estimate.rate, "interval": estimate.interval, "unusual": estimate.unusual}
        secrets.append(
            {"secret": group.text, "rate": group.rate, **found, "scanned": scan.constants, "matches": matches}
        )
    trained = {"file": Path(path).name, "secrets": secrets}
    unread = [f"the weights of {Path(path).name}, beyond a search for the secret itself"] * handed_over
    verdict = worst([verdict, *[INCONCLUSIVE] * handed_over])
    return {"unread": unread, "verdict": verdict, "passes": verdict == "no-leak-found", "trained": trained}

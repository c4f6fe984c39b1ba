"""Each of the paper's experiments, as a function that returns the rows of a table."""

from collections.abc import Callable, Iterator
from functools import partial
from importlib.util import find_spec
from typing import Any

import jax
import numpy as np

from jaxcpi.attacks.lime import explain_weights, explanation_overlap
from jaxcpi.attacks.tsne import embed_weights
from jaxcpi.fleet.mesh import join, select
from jaxcpi.study.session.defense_choice import choose
from jaxcpi.verdict.auc import auc
from scripts.unlearning import figures
from scripts.unlearning.bench import NONE, PROTOCOLS, Bench, Models, log_odds, outputs, unlearned
from scripts.unlearning.setups import utk_arrays

Rows = Iterator[dict[str, Any]]

_QUASI_IDENTIFIERS = "age,race,sex,marital-status,relationship"
_FOLDS = 4


def _accuracy(scores: np.ndarray, models: Models) -> float:
    return float(((scores > 0) == models.classes).mean())


def _output_range(adversary: Any, params: Any) -> list[float]:
    probabilities = outputs(adversary, params)
    return [float(probabilities.min()), float(probabilities.max())]


def single(bench: Bench) -> Rows:
    """Sections 5.2 and 5.3: the attack, and unlearning against it. Then attackers that the unlearning never met."""
    # Census's network is so small that one whole step against a sure adversary wrecks it.
    step = 0.1 if bench.name == "census" else 1.0
    for protocol in PROTOCOLS:
        shadows, victims = bench.fleet("shadows", protocol), bench.fleet("victims", protocol)
        adversary, probe = bench.adversary(shadows), bench.probe_attack(shadows)
        after, info = unlearned(victims.params, [adversary], step)
        informed = bench.adversary(shadows._replace(params=unlearned(shadows.params, [adversary], step)[0]), 2)
        figures.outputs(bench, protocol, victims.classes, *(outputs(adversary, p) for p in (victims.params, after)))
        yield {
            "protocol": protocol,
            "DeepSets": _accuracy(log_odds(adversary, victims.params), victims),
            "probes": _accuracy(probe(victims.params), victims),
            "output after": _output_range(adversary, after),
            "mean rounds": float(info.rounds.mean()),
            "task before": bench.task_accuracy(victims.params),
            "task after": bench.task_accuracy(after),
            "second DeepSets after": _accuracy(log_odds(bench.adversary(shadows, 1), after), victims),
            "informed DeepSets after": _accuracy(log_odds(informed, after), victims),
            "probes after": _accuracy(probe(after), victims),
        }


def iterative(bench: Bench) -> Rows:
    """Section 5.4: unlearn against three folds of adversaries in turn, and score on the fourth, from other shadows."""
    each = 1 if bench.run.size == "quick" else 5
    generator = bench.plan.generator("turns")
    for protocol in PROTOCOLS:
        shadows = bench.fleet("shadows", protocol)
        victims = bench.fleet("victims", protocol, share=0.05 if bench.run.size == "paper" else 1 / 3)
        parts = np.array_split(np.arange(len(shadows.classes)), _FOLDS)
        folds = [
            [bench.adversary(select(shadows, part), f * each + n) for n in range(each)] for f, part in enumerate(parts)
        ]
        scores, finals = [], []
        for held_out in folds:
            met = [adversary for fold in folds if fold is not held_out for adversary in fold]
            orders = np.array([generator.permutation(len(met)) for _ in victims.classes])
            params, turns = victims.params, [[log_odds(adversary, victims.params) for adversary in held_out]]
            for order in orders.T:
                params, _ = unlearned(params, [met[number] for number in order])
                turns.append([log_odds(adversary, params) for adversary in held_out])
            scores.append(turns)
            finals.append(params)
        by_turn = np.concatenate(scores, axis=1)  # [turns, adversaries, victims]
        probabilities, probe = np.asarray(jax.nn.sigmoid(by_turn)), bench.probe_attack(shadows)
        figures.turns(bench, protocol, victims.classes, probabilities)
        for turn in sorted({0, 1, len(by_turn) * 2 // 3, len(by_turn) - 1}):
            accuracies = [_accuracy(own, victims) for own in by_turn[turn]]
            row = {
                "protocol": protocol,
                "turns": turn,
                "mean output by class": [float(probabilities[turn][:, victims.classes == c].mean()) for c in (0, 1)],
                "unseen accuracy: least, median, most": np.quantile(accuracies, (0, 0.5, 1)).tolist(),
                "best unseen AUC": max(auc(own, victims.classes == 1) for own in by_turn[turn]),
            }
            if ends := {0: [victims.params], len(by_turn) - 1: finals}.get(turn):
                row["probes"] = float(np.mean([_accuracy(probe(params), victims) for params in ends]))
                row["task"] = float(np.mean([bench.task_accuracy(params) for params in ends]))
            yield row


def lime(bench: Bench) -> Rows:
    """Section 6: two adversaries on one model. One adversary under other samples shows how much of a map is noise."""
    shadows, model = bench.fleet("shadows", "fixed"), select(bench.fleet("victims", "fixed").params, 0)
    first, second = (partial(log_odds, bench.adversary(shadows, number)) for number in (0, 1))
    units = np.cumsum([0, *(len(layer["bias"]) for layer in model.values())])
    by_neuron = {
        name: {part: np.broadcast_to(start + np.arange(a.shape[-1]), a.shape) for part, a in layer.items()}
        for start, (name, layer) in zip(units, model.items(), strict=False)
    }
    key, other_key = jax.random.split(bench.plan.key("lime"))
    for name, segments in (("weight", None), ("neuron", by_neuron)):
        explain = partial(explain_weights, params=model, segments=segments)
        explain = partial(explain, samples=50 if bench.run.size == "quick" else 1000)
        one, two, again = explain(key, first), explain(key, second), explain(other_key, first)
        if segments is None:
            figures.heat_maps(bench, [each.by_segment for each in (one, two)])
        yield {
            "segment": name,
            "segments": len(one.by_segment),
            "top tenth shared by two adversaries": explanation_overlap(one, two),
            "by one adversary under other samples": explanation_overlap(one, again),
            "fidelity": [one.fidelity, two.fidelity],
        }


def tsne(bench: Bench) -> Rows:
    """Section 7: the adversary that measures the distance from the embedding's center."""
    for protocol in PROTOCOLS:
        shadows = bench.fleet("shadows", protocol, share=0.5 if bench.run.size == "paper" else 1)
        embedding = embed_weights(bench.plan.key("t-SNE"), shadows.params)
        figures.embedding(bench, protocol, shadows.classes, embedding.points)
        yield {"protocol": protocol, "models": len(shadows.classes), "accuracy": embedding.accuracy(shadows.classes)}


def multi(race: Bench) -> Rows:
    """Appendix A: models of old White and of young other faces. Unlearn race and age in either order, or at once."""
    age = Bench("utk age", race.run)
    arrays = utk_arrays(race.run.data, race.size.source_rows)
    agree = (arrays["race"] == 0) == arrays["old"]
    victims = race.fleet("victims", "fixed", among=agree)
    adversaries = {
        "race": race.adversary(race.fleet("shadows", "fixed")),
        "age": age.adversary(age.fleet("shadows", "fixed")),
    }
    alike, crossed = (race.fleet("shadows", "fixed", share=0.5, among=rows) for rows in (agree, ~agree))
    # The class is 2 · White + old.
    joint = join([alike._replace(classes=3 * alike.classes), crossed._replace(classes=1 + crossed.classes)])
    adversaries["joint"] = race.adversary(joint)
    for order in ((), ("race", "age"), ("age", "race"), ("joint",)):
        params = victims.params
        for name in order:
            params, _ = unlearned(params, [adversaries[name]])
        row: dict[str, Any] = {"unlearned": ", then ".join(order) or "nothing", "task": race.task_accuracy(params)}
        for name, adversary in adversaries.items():
            truth = victims.classes * (3 if name == "joint" else 1)
            row[f"{name} accuracy"] = float((outputs(adversary, params).argmax(axis=1) == truth).mean())
            row[f"{name} output"] = _output_range(adversary, params)
        yield row


def preprocessing(bench: Bench) -> Rows:
    """Section 8. The paper's attacker is unaware. An informed one trains its shadows through the defense."""
    images, quick = [choose("gaussian-noise"), choose("salt-and-pepper")], bench.run.size == "quick"
    choices = {"mnist gamma": images, "utk black": [*images, choose("mirror")]}.get(bench.name)
    if choices is None:
        choices = [choose("mondrian", changes={"columns": _QUASI_IDENTIFIERS}), choose("censor")]
        if find_spec("ctgan") and not quick:
            choices.append(choose("ctgan", changes={"epochs": 300 if bench.run.size == "paper" else 10}))
    for protocol in PROTOCOLS:
        fleet = partial(bench.fleet, protocol=protocol, share=1 if quick else 0.5)
        unaware = bench.adversary(fleet("shadows"))
        for choice in (NONE, *choices):
            shadows, victims = fleet("shadows", choice=choice), fleet("victims", choice=choice)
            informed = unaware if choice is NONE else bench.adversary(shadows)
            yield {
                "protocol": protocol,
                "defense": choice.name,
                "unaware DeepSets": _accuracy(log_odds(unaware, victims.params), victims),
                "informed DeepSets": _accuracy(log_odds(informed, victims.params), victims),
                "informed probes": _accuracy(bench.probe_attack(shadows)(victims.params), victims),
                "task": bench.task_accuracy(victims.params),
            }


EXPERIMENTS: dict[str, tuple[Callable[[Bench], Rows], tuple[str, ...]]] = {
    "single": (single, ("mnist", "census", "utk")),
    "iterative": (iterative, ("mnist",)),
    "lime": (lime, ("mnist",)),
    "tsne": (tsne, ("mnist", "census", "utk")),
    "multi": (multi, ("utk",)),
    "preprocessing": (preprocessing, ("mnist gamma", "census", "utk black")),
}

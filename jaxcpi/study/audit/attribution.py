"""Where a model leaks: how well an attack does that reads only one input column's weights, or only one layer."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import numpy as np

from jaxcpi.attacks.host_ridge import fit_host_ridge
from jaxcpi.attacks.probes import probes
from jaxcpi.attacks.views import view_name
from jaxcpi.data.pools import apart
from jaxcpi.fleet.mesh import join
from jaxcpi.study.audit.finding import victim_pool
from jaxcpi.study.audit.observe import FleetViews
from jaxcpi.study.audit.plan import AuditPlan
from jaxcpi.study.audit.stages import Stage
from jaxcpi.verdict.interval import over_pools

# The families of probes that have an entry for each input, and then one for the bias.
_BY_INPUT = ("norms", "means", "weighted norms", "paths", "overlaps")


def where_it_leaks(
    plan: AuditPlan, secret: int, stage: Stage, fleets: Mapping[str, FleetViews], proof: bool
) -> dict[str, Any]:
    """Fit a ridge on each part's probes, and score it as the audit's attacks are scored.

    The intervals are the audit's own, with Bonferroni's adjustment for all parts of all secrets. So a model that
    leaks nothing has a part that ``carries`` in at most one report in twenty. Parts overlap, and do not add up.
    """
    dataset, pool = plan.dataset, None if proof else victim_pool(plan, secret, stage.score)
    probed = {role: fleet.views[secret][view_name(probes)] for role, fleet in fleets.items()}
    rates = {role: fleet.rates[:, secret].astype(float) for role, fleet in fleets.items()}
    layers = _layer_places(plan.recipe.model, dataset.x)
    columns = {name: where for name, where in dataset.columns.items() if where.stop > where.start}
    if (
        probed["victims"]["norms"].shape[1] != dataset.x[0].size + 1
    ):  # The first layer does not read the inputs as such.
        columns = {}
    confidence = 1 - 0.05 / (len(dataset.groups) * max(len(columns) + len(layers), 1))

    def part(name: str, figures: Callable[[dict[str, Any], Any], np.ndarray], where: Any) -> dict[str, Any]:
        x, scores = {role: figures(each, where) for role, each in probed.items()}, []
        for scored, models in stage.score.items():
            known = join((x[role][: stage.fit[role]], rates[role][: stage.fit[role]]) for role in apart(scored, x))
            scores.append(fit_host_ridge(*known)(x[scored][:models]))
        truths = [rates[scored][:models] for scored, models in stage.score.items()]
        found = over_pools(scores, truths, dataset.bands[secret], pool)
        low, high = found.interval(confidence)
        return {"name": name, "auc": found.auc, "auc_interval": [low, high], "carries": low > 0.5}

    by_column = [part(name, _of_inputs, where) for name, where in columns.items()]
    return {
        "confidence": 0.95,
        "columns": sorted(by_column, key=lambda each: -each["auc"]),
        "layers": [part(name, _of_layer, own) for name, own in layers.items()],
    }


class _Places(NamedTuple):
    """Which of the model's arrays of weights, and which of its recorded outputs, are one layer's."""

    weights: np.ndarray
    outputs: np.ndarray


def _layer_places(model: nn.Module, x: np.ndarray) -> dict[str, _Places]:
    rows = jax.ShapeDtypeStruct((7, *x.shape[1:]), np.float32)

    def trace(rows: Any) -> Any:
        variables = model.init(jax.random.key(0), rows, capture_intermediates=True, mutable=True)
        order.extend(variables["params"])  # As the layers were called. Flattening sorts them by name.
        return variables["params"], variables["intermediates"]

    order: list[str] = []
    weights, outputs = map(jax.tree.leaves_with_path, jax.eval_shape(trace, rows))
    of_weights = np.array([path[0].key for path, _ in weights])
    of_outputs = np.array([path[0].key for path, leaf in outputs if leaf.ndim >= 2 and leaf.shape[0] == rows.shape[0]])
    return {name: _Places(of_weights == name, of_outputs == name) for name in order}


def _of_inputs(probes: dict[str, Any], where: slice) -> np.ndarray:
    return np.hstack([_flat(probes[family][:, where]) for family in _BY_INPUT])


def _of_layer(probes: dict[str, Any], places: _Places) -> np.ndarray:
    """The mean and spread of the layer's weights, and how active it is for each group."""
    activity = np.asarray(probes["activations"]).reshape(len(probes["layers"]), len(places.outputs), -1)
    return np.hstack([_flat(np.asarray(probes["layers"])[:, places.weights]), _flat(activity[:, places.outputs])])


def _flat(figures: Any) -> np.ndarray:
    return np.asarray(figures, float).reshape(len(figures), -1)

"""Whether copying a model, and reading the copy's weights, tells more about its rate than its answers do."""

from typing import Any

import jax
import numpy as np
from sklearn.metrics import roc_auc_score

from jaxcpi.attacks import copying, probes, ridge, toggle
from jaxcpi.attacks.queries import choose_queries
from jaxcpi.attacks.views import Viewer, Viewing, stream_views, view_name
from jaxcpi.data.encoder import fit_encoder
from jaxcpi.data.pools import deal
from jaxcpi.data.secret import parse_secret
from jaxcpi.data.table import Table
from jaxcpi.fleet.draw import make_data, make_pool
from jaxcpi.fleet.fleet import train_fleet
from jaxcpi.fleet.mesh import default_mesh, join
from jaxcpi.fleet.recipe import Recipe

_VIEWS = {"answers": toggle.ATTACK.view, "copy": copying.ATTACK.view, "weights": probes.weight_probes}
_MODELS = 200


def attack_aucs(table: Table, secret_text: str, band: tuple[float, float], seed: int) -> dict[str, float]:
    """One AUC per view, from the same shadows and victims. ``weights`` reads the model itself as ``copy`` reads its copy."""
    generator, secret, recipe = np.random.default_rng(seed), parse_secret(secret_text, table), Recipe()
    inside, y = secret.mask(table), table.labels("y")[0]
    pools = deal(generator, inside, y)
    encoder = fit_encoder(table, [name for name in table.kinds if name != "y"], pools.shadows)
    x = encoder.transform(table)
    secret_inputs = np.arange(encoder.width)[encoder.slices[secret.column]]
    data, queries = make_data(x, y, inside), choose_queries(generator, x, y, inside, pools.queries, secret_inputs)

    def look(key: jax.Array, rows: np.ndarray) -> tuple[np.ndarray, dict[str, Any]]:
        rates = generator.uniform(*band, _MODELS).astype(np.float32)
        fleet = train_fleet(key, data, make_pool(data, rows), rates, recipe)
        viewing = Viewing(key, Viewer(tuple(_VIEWS.values()), recipe.model), queries)
        views = join(stream_views(viewing, [fleet], default_mesh()))
        return rates, {name: views[view_name(view)] for name, view in _VIEWS.items()}

    shadow_key, victim_key, fit_key = jax.random.split(jax.random.key(seed), 3)
    (rates, shadows), (truth, victims) = look(shadow_key, pools.shadows), look(victim_key, pools.victims)
    scores = {name: ridge.score(ridge.fit(fit_key, shadows[name], rates), victims[name]) for name in _VIEWS}
    scores["answers and copy"] = scores["answers"] + scores["copy"]
    aucs = {name: float(roc_auc_score(truth > np.mean(band), score)) for name, score in scores.items()}
    return aucs | {"gain": aucs["answers and copy"] - aucs["answers"]}

"""The training settings in a file of CatBoost, without those that came from its old rows."""

import json
from typing import Any

from jaxcpi.errors import InputError
from jaxcpi.formats.catboost.read import check_loadable
from jaxcpi.formats.damage import contents, refusing_damage
from jaxcpi.formats.forest.boosters import PATIENCE, copied, is_regression, read_trees
from jaxcpi.formats.format import FilePath, TrainingSpec, import_library


def read_settings(path: FilePath) -> TrainingSpec:
    with refusing_damage(path):  # The library's own loader gets only a file that is known to be sound.
        stored, forest = read_trees("catboost", data := contents(path))
        if stored.get("other_parts") or stored["features_info"].get("text_features"):
            raise InputError(f"{path} takes texts or embeddings, and jaxcpi trains only on numbers and categories.")
        check_loadable(stored, forest)
    module = import_library("catboost", "catboost")
    if not data.startswith(b"CBM1"):
        raise InputError("This is CatBoost's JSON export. Give its own file, as save_model writes it by default.")
    model = module.CatBoost().load_model(blob=data)
    about = json.loads(dict(model.get_metadata()).get("params", "{}"))
    if "loss_function" not in about:
        raise InputError("The CatBoost file does not hold its settings. Give the estimator in Python, as estimator=.")
    # Only what the owner gave: CatBoost works the rest out anew from the rows.
    given, boosting = about.get("flat_params", {}), about.get("boosting_options", {})
    stopped = model.tree_count_ < boosting.get("iterations", 0)
    loss = about["loss_function"]["type"]
    settings: dict[str, Any] = copied(given) | {"loss_function": given.get("loss_function", loss), "verbose": 0}
    for name in ("ignored_features", "monotone_constraints"):
        if isinstance(settings.get(name), dict):
            settings[name] = {int(key) if key.isdecimal() else key: value for key, value in settings[name].items()}
    names, categorical = list(model.feature_names_), sorted(model.get_cat_feature_indices())
    settings["cat_features"] = categorical or None
    return TrainingSpec(
        estimator_class=module.CatBoostRegressor if is_regression(loss) else module.CatBoostClassifier,
        regression=is_regression(loss),
        settings=settings,
        patience=(given.get("od_wait") or PATIENCE) if stopped else None,
        names=None if names == list(map(str, range(len(names)))) else names,
        categorical=frozenset(categorical),
        hashes_categories=True,
        inputs=len(names),
        lacking="the weights of rows",
    )

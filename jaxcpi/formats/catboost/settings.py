"""The training settings and the signature in a file of CatBoost. Types and ranges follow its training parameters."""

import json
from typing import Any

from jaxcpi.errors import InputError
from jaxcpi.formats.allowed import MOST_ROUNDS, Choice, Flag, Kind, ListOf, Number, Position, Whole, copy_settings
from jaxcpi.formats.catboost.library import LINKS, load
from jaxcpi.formats.catboost.read import check_loadable
from jaxcpi.formats.damage import contents, require
from jaxcpi.formats.forest.boosters import PATIENCE, read_trees, refusing_load_errors, unknown_objective
from jaxcpi.formats.format import FilePath, TrainingSpec, import_library
from jaxcpi.formats.signature import Signature

_SHARE, _SIZE = Number(0, 1), Number()
_ALLOWED: dict[str, Kind] = {
    "iterations": Whole(1, cap=MOST_ROUNDS),
    "depth": Whole(0, 64, cap=16),
    "max_leaves": Whole(1, cap=65_536),
    "border_count": Whole(1, 65_535, cap=4095),
    "one_hot_max_size": Whole(0, 65_535),
    "max_ctr_complexity": Whole(0, 15),
    "ctr_target_border_count": Whole(1, 255),
    "leaf_estimation_iterations": Whole(1, cap=100),
    "min_data_in_leaf": Whole(),
    "fold_permutation_block": Whole(0, 256),
    "fold_len_multiplier": Number(1),
    **dict.fromkeys(("learning_rate", "subsample", "rsm", "model_shrink_rate"), _SHARE),
    **dict.fromkeys(("l2_leaf_reg", "model_size_reg", "random_strength", "bagging_temperature", "mvs_reg"), _SIZE),
    **dict.fromkeys(("penalties_coefficient", "diffusion_temperature"), _SIZE),
    **dict.fromkeys(("langevin", "posterior_sampling", "boost_from_average", "approx_on_full_history"), Flag()),
    **dict.fromkeys(("store_all_simple_ctr", "allow_const_label"), Flag()),
    "auto_class_weights": Choice("None Balanced SqrtBalanced"),
    "boosting_type": Choice("Ordered Plain"),
    "bootstrap_type": Choice("Bayesian Bernoulli MVS No"),
    "counter_calc_method": Choice("SkipTest Full"),
    "feature_border_type": Choice("Median Uniform UniformAndQuantiles MaxLogSum MinEntropy GreedyLogSum"),
    "grow_policy": Choice("SymmetricTree Depthwise Lossguide"),
    "leaf_estimation_backtracking": Choice("No AnyImprovement"),
    "leaf_estimation_method": Choice("Newton Gradient Exact"),
    "model_shrink_mode": Choice("Constant Decreasing"),
    "nan_mode": Choice("Forbidden Min Max"),
    "random_score_type": Choice("NormalWithModelSizeDecrease Gumbel"),
    "sampling_frequency": Choice("PerTree PerTreeLevel"),
    "score_function": Choice("Cosine L2"),
}
_FOR_STOPPING: dict[str, Kind] = {
    "od_wait": Whole(cap=1000),
    "eval_metric": Choice("AUC PRAUC Logloss CrossEntropy MultiClass Accuracy F1 TotalF1 RMSE MAE MAPE R2 Poisson"),
}
_OF_LOSSES: dict[str, Kind] = {
    "alpha": Number(0, 1, halves=True),
    "variance_power": Number(1, 2, halves=True),
    "focal_alpha": _SHARE,
    **dict.fromkeys(("delta", "q", "focal_gamma"), _SIZE),
}
_HARMLESS = """
    loss_function class_names classes_count cat_features random_seed thread_count task_type devices used_ram_limit
    gpu_ram_part verbose silent logging_level metric_period custom_metric custom_loss name train_dir
    allow_writing_files save_snapshot snapshot_file snapshot_interval use_best_model best_model_min_trees
    od_type od_pval
""".split()  # noqa: SIM905


def read_settings(path: FilePath) -> TrainingSpec:
    module = import_library("catboost", "catboost")
    with refusing_load_errors(path):
        stored, forest = read_trees("catboost", data := contents(path))
        if stored.get("other_parts") or stored["features_info"].get("text_features"):
            raise InputError(f"{path} takes texts or embeddings, and jaxcpi trains only on numbers and categories.")
        check_loadable(stored, forest)
        if not data.startswith(b"CBM1"):
            raise InputError("This is CatBoost's JSON export. Give its own file, as save_model writes it by default.")
        model = load(path)  # The library gets only a file that is known to be sound.
        metadata = dict(model.get_metadata())
        about = json.loads(metadata.get("params", "{}"))
        if "loss_function" not in about:
            raise InputError(
                "The CatBoost file does not hold its settings. Give the estimator in Python, as estimator=."
            )
        if (loss := about["loss_function"]["type"]) not in LINKS:
            raise unknown_objective(loss)
        names, categorical = list(model.feature_names_), sorted(model.get_cat_feature_indices())
        classes = tuple(model.classes_.tolist()) if LINKS[loss] == "logit" else ()
        require(LINKS[loss] != "logit" or len(set(classes)) == len(classes) > 1, "its classes cannot be read")
        # Only what the owner gave: CatBoost works the rest out anew from the rows.
        given, by_input = dict(about.get("flat_params", {})), _by_input(len(names))
        given |= {name: _in_order(given[name], names, name) for name in by_input if name in given}
        stopped = model.tree_count_ < about.get("boosting_options", {}).get("iterations", 0)
        allowed = _ALLOWED | by_input | {"class_weights": ListOf(Number(exact=True), len(classes))}
        settings, notes = copy_settings(
            given, allowed | _FOR_STOPPING, _HARMLESS if stopped else [*_HARMLESS, *_FOR_STOPPING]
        )
        of_loss, loss_notes = copy_settings(about["loss_function"].get("params", {}), _OF_LOSSES)
        threshold = metadata.get("binclass_probability_threshold")
        threshold = None if threshold is None else _SHARE.parsed(threshold)
    patience = settings.pop("od_wait", 0) or PATIENCE
    options = ";".join(f"{name}={value!r}" for name, value in of_loss.items())
    settings |= {"loss_function": f"{loss}:{options}" if options else loss, "verbose": 0}
    settings["cat_features"] = categorical or None
    return TrainingSpec(
        estimator_class=module.CatBoostClassifier if classes else module.CatBoostRegressor,
        regression=not classes,
        settings=settings,
        notes=(*notes, *loss_notes),
        class_shares=tuple((name, value) for name, value in of_loss.items() if name == "focal_alpha"),
        patience=patience if stopped else None,
        names=None if names == list(map(str, range(len(names)))) else names,
        categorical=frozenset(categorical),
        hashes_categories=True,
        inputs=len(names),
        lacking="the weights of rows",
        signature=Signature(
            objective=loss,
            link=LINKS[loss],
            classes=len(classes),
            class_names=classes or None,
            threshold=threshold,
            details={"names": tuple(names)},
        ),
    )


def _by_input(inputs: int) -> dict[str, Kind]:
    return {
        "ignored_features": ListOf(Position(inputs)),
        "monotone_constraints": ListOf(Whole(-1, 1), inputs),
        "feature_weights": ListOf(_SIZE, inputs),
        "first_feature_use_penalties": ListOf(_SIZE, inputs),
        "per_object_feature_penalties": ListOf(_SIZE, inputs),
    }


def _in_order(value: Any, names: list[str], setting: str) -> list[Any]:
    """A setting that refers to inputs by name or position, as a list with one value for each input."""

    def position(key: Any) -> int:
        return names.index(key) if key in names else Position(len(names)).parsed(key)

    if setting == "ignored_features":
        return [position(key) for key in value]
    given = {position(key): item for key, item in value.items()} if isinstance(value, dict) else dict(enumerate(value))
    return [given.get(place, int(setting == "feature_weights")) for place in range(len(names))]

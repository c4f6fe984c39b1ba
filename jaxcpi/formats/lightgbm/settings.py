"""The training settings and the signature in a file of LightGBM. Types and ranges follow its Parameters page."""

import json
import re
from typing import Any

from jaxcpi.formats.allowed import MOST_ROUNDS, Choice, Flag, Kind, ListOf, Number, Position, Whole, copy_settings
from jaxcpi.formats.damage import require
from jaxcpi.formats.forest.boosters import PATIENCE, read_trees, refusing_load_errors, unknown_objective
from jaxcpi.formats.format import FilePath, TrainingSpec, import_library
from jaxcpi.formats.lightgbm.library import LINKS, load
from jaxcpi.formats.lightgbm.read import file_contents
from jaxcpi.formats.signature import CategoryList, Signature

_CLASSIFYING = ("binary", "cross_entropy", "multiclass", "multiclassova")
_SHARE, _SIZE, _BINS = Number(0, 1), Number(), Whole(2, cap=4095)
_ALLOWED: dict[str, Kind] = {
    "boosting": Choice("gbdt rf dart goss"),
    "data_sample_strategy": Choice("bagging goss"),
    "monotone_constraints_method": Choice("basic intermediate advanced"),
    "num_iterations": Whole(cap=MOST_ROUNDS),
    "num_leaves": Whole(2, 131_072, cap=8191),
    "max_depth": Whole(-(2**31)),
    "max_drop": Whole(-(2**31)),
    "bagging_freq": Whole(-(2**31)),
    "max_bin": _BINS,
    "num_grad_quant_bins": Whole(2, cap=256),
    "min_data_in_leaf": Whole(),
    **dict.fromkeys(("min_data_per_group", "max_cat_threshold", "max_cat_to_onehot", "min_data_in_bin"), Whole(1)),
    **dict.fromkeys(("bagging_fraction", "feature_fraction", "feature_fraction_bynode"), _SHARE),
    **dict.fromkeys(("drop_rate", "skip_drop", "top_rate", "other_rate"), _SHARE),
    **dict.fromkeys(("learning_rate", "min_sum_hessian_in_leaf", "lambda_l1", "lambda_l2", "linear_lambda"), _SIZE),
    **dict.fromkeys(("min_gain_to_split", "cat_l2", "cat_smooth", "monotone_penalty", "path_smooth"), _SIZE),
    **dict.fromkeys(("cegb_tradeoff", "cegb_penalty_split", "sigmoid", "fair_c", "poisson_max_delta_step"), _SIZE),
    "max_delta_step": Number(-float("inf")),
    "alpha": Number(halves=True),
    "tweedie_variance_power": Number(1, 2, halves=True),
    **dict.fromkeys(("pos_bagging_fraction", "neg_bagging_fraction"), Number(0, 1, exact=True)),
    "scale_pos_weight": Number(exact=True),
    **dict.fromkeys(("extra_trees", "xgboost_dart_mode", "uniform_drop", "linear_tree", "use_missing"), Flag()),
    **dict.fromkeys(("use_quantized_grad", "quant_train_renew_leaf", "stochastic_rounding", "enable_bundle"), Flag()),
    **dict.fromkeys(("zero_as_missing", "feature_pre_filter", "is_unbalance", "boost_from_average"), Flag()),
    "reg_sqrt": Flag(),
}
_FOR_STOPPING: dict[str, Kind] = {
    "metric": ListOf(
        Choice(
            "l1 l2 rmse quantile mape huber fair poisson gamma gamma_deviance tweedie auc average_precision "
            "binary_logloss binary_error auc_mu multi_logloss multi_error cross_entropy kullback_leibler"
        )
    ),
    "first_metric_only": Flag(),
    "early_stopping_min_delta": _SIZE,
    "early_stopping_round": Whole(-(2**31), cap=1000),
}
_HARMLESS = """
    objective num_class categorical_feature task data valid config tree_learner device_type num_threads deterministic
    force_col_wise force_row_wise histogram_pool_size verbosity saved_feature_importance_type is_enable_sparse top_k
    seed bagging_seed feature_fraction_seed extra_seed drop_seed data_random_seed objective_seed refit_decay_rate
    bin_construct_sample_cnt pre_partition two_round header label_column ignore_column precise_float_parser save_binary
    bagging_by_query lambdarank_truncation_level lambdarank_norm lambdamart_norm max_position label_gain eval_at
    lambdarank_position_bias_regularization multi_error_top_k metric_freq is_provide_training_metric snapshot_freq
    num_machines local_listen_port time_out machine_list_filename machines gpu_platform_id gpu_device_id gpu_use_dp
    gpu_device_id_list num_gpu output_model output_result convert_model convert_model_language num_iteration_predict
    predict_raw_score predict_leaf_index predict_contrib predict_disable_shape_check pred_early_stop
    pred_early_stop_freq pred_early_stop_margin max_conflict_rate sparse_threshold
""".split()  # noqa: SIM905
_DEFAULTS = dict(
    pair.split("=")
    for pair in """
    learning_rate=0.1 num_leaves=31 max_depth=-1 min_data_in_leaf=20 min_sum_hessian_in_leaf=0.001 bagging_fraction=1
    pos_bagging_fraction=1 neg_bagging_fraction=1 bagging_freq=0 feature_fraction=1 feature_fraction_bynode=1
    max_delta_step=0 lambda_l1=0 lambda_l2=0 linear_lambda=0 min_gain_to_split=0 drop_rate=0.1 max_drop=50 skip_drop=0.5
    top_rate=0.2 other_rate=0.1 min_data_per_group=100 max_cat_threshold=32 cat_l2=10 cat_smooth=10 max_cat_to_onehot=4
    monotone_penalty=0 cegb_tradeoff=1 cegb_penalty_split=0 path_smooth=0 num_grad_quant_bins=4 max_bin=255
    min_data_in_bin=3 scale_pos_weight=1 sigmoid=1 alpha=0.9 fair_c=1 poisson_max_delta_step=0.7
    tweedie_variance_power=1.5 early_stopping_min_delta=0
    """.split()  # noqa: SIM905
)
_SKLEARN_NAMES = {
    "boosting": "boosting_type",
    "num_iterations": "n_estimators",
    "min_data_in_leaf": "min_child_samples",
    "min_sum_hessian_in_leaf": "min_child_weight",
    "min_gain_to_split": "min_split_gain",
    "bagging_fraction": "subsample",
    "bagging_freq": "subsample_freq",
    "feature_fraction": "colsample_bytree",
    "lambda_l1": "reg_alpha",
    "lambda_l2": "reg_lambda",
}


def read_settings(path: FilePath) -> TrainingSpec:
    module = import_library("lightgbm", "boosting")
    with refusing_load_errors(path):
        text, forest = read_trees("lightgbm", file_contents(path))
        objective = text.head.get("objective", "custom").partition(" ")[0]
        if objective not in LINKS:
            raise unknown_objective(objective)
        outputs = int(text.head["num_class"])
        given: dict[str, Any] = {name: value for name, value in text.settings.items() if _DEFAULTS.get(name) != value}
        require((outputs > 1) == objective.startswith("multiclass"), "its objective does not fit its classes")
        rounds = load(path).current_iteration()  # The library gets only a file that is known to be sound.
        planned, waited = (int(given.get(name, 0)) for name in ("num_iterations", "early_stopping_round"))
        stopped = planned > rounds or waited > 0
        given["num_iterations"] = max(planned, rounds) if stopped else rounds
        if groups := given.get("interaction_constraints"):
            given["interaction_constraints"] = json.loads(f"[{groups}]")
        allowed = _ALLOWED | _by_input(forest.features) | (_FOR_STOPPING if stopped else {})
        copied, notes = copy_settings(given, allowed, _HARMLESS if stopped else [*_HARMLESS, *_FOR_STOPPING])
        ranges = text.head["feature_infos"].split(" ")
        categorical = _categorical(ranges, given.get("categorical_feature", ""))
        largest = tuple(0 if info == "none" else max(map(float, info.strip("[]").split(":"))) for info in ranges)
        lists = [_category_list(values) for values in text.categories or ()]
        require(len(lists) <= forest.features, "it lists categories for more inputs than it has")
    patience = max(copied.pop("early_stopping_round", 0), 0) or PATIENCE
    settings: dict[str, Any] = {_SKLEARN_NAMES.get(name, name): value for name, value in copied.items()}
    settings |= {"objective": objective, "verbose": -1} | ({"num_class": outputs} if outputs > 1 else {})
    classifying = objective in _CLASSIFYING
    return TrainingSpec(
        estimator_class=module.LGBMClassifier if classifying else module.LGBMRegressor,
        regressor_class=module.LGBMRegressor if objective == "cross_entropy" else None,
        regression=not classifying,
        settings=settings,
        notes=notes,
        patience=patience if stopped else None,
        names=None if forest.names is None else list(forest.names),
        categorical=categorical,
        inputs=forest.features,
        largest=largest,
        lacking="class_weight, or the weights of rows"
        if text.settings
        else "its settings, besides the number of trees",
        signature=Signature(
            objective=objective,
            link=LINKS[objective],
            classes=max(outputs, 2) if classifying else 0,
            categories=tuple(lists),
            details={
                "names": tuple(text.head["feature_names"].split(" ")),
                "categorical": tuple(sorted(categorical)),
                "from_frame": text.categories is not None,
            },
        ),
    )


def _by_input(inputs: int) -> dict[str, Kind]:
    return {
        "monotone_constraints": ListOf(Whole(-1, 1), inputs),
        "max_bin_by_feature": ListOf(_BINS, inputs),
        "interaction_constraints": ListOf(ListOf(Position(inputs))),
        "feature_contri": ListOf(Number(-float("inf")), inputs),
        "cegb_penalty_feature_lazy": ListOf(_SIZE, inputs),
        "cegb_penalty_feature_coupled": ListOf(_SIZE, inputs),
    }


def _categorical(ranges: list[str], declared: str) -> frozenset[int]:
    """An input of numbers has a range such as ``[0:9]``, and one that never varied has ``none``."""
    named = set(map(int, re.findall(r"\d{1,9}", declared))) if re.fullmatch(r"[\d,]*", declared) else set()
    return frozenset(
        place for place, info in enumerate(ranges) if (place in named if info == "none" else not info.startswith("["))
    )


def _category_list(values: list[Any]) -> CategoryList:
    plain = all(isinstance(value, str | int | float) and value == value for value in values)
    require(plain and len(set(values)) == len(values), "its categories cannot be read")
    return CategoryList(tuple(values))

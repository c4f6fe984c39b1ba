"""A skops file without its trees' counts, and without the attributes that only training uses."""

import io
import json
import zipfile
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxcpi.formats.damage import contents
from jaxcpi.formats.forest.boosters import BOOSTING, module_of
from jaxcpi.formats.format import NO_SHAP, TREES_REMAIN, Cleaned, FilePath
from jaxcpi.formats.imblearn.objects import needless_fields
from jaxcpi.formats.objects.scan import booster_in
from jaxcpi.formats.skops.read import SCHEMA, Archive, nodes_in

_NEEDLESS = {
    *("n_samples_seen_", "n_samples_", "_n_samples", "_n_samples_bootstrap", "_sample_weight", "t_", "_optimizer"),
    *("data_min_", "data_max_", "data_range_", "class_count_", "feature_count_", "category_count_", "feature_all_"),
    *("oob_score_", "oob_scores_", "oob_decision_function_", "oob_prediction_", "oob_improvement_", "train_score_"),
    *("validation_score_", "validation_scores_", "best_validation_score_", "loss_curve_", "best_loss_", "cv_results_"),
    *("random_state", "_random_state", "_rng", "_random_seed", "_feature_subsample_rng", "_seeds", "scale_pos_weight"),
    *("_prediction_values_change", "_evals_result", "_best_score", "evals_result_", "base_score"),
    *("pos_bagging_fraction", "neg_bagging_fraction", "_class_weight", "_expanded_class_weight", "_max_samples"),
}
_NONE = {"__class__": "str", "__module__": "builtins", "__loader__": "JsonNode", "content": "null", "is_json": True}
CLEANED_LIBRARIES = ("sklearn", "imblearn", *BOOSTING)


def clean(data: bytes) -> Cleaned:
    cleaner = _Cleaner(Archive(zipfile.ZipFile(io.BytesIO(data))))
    nodes = list(nodes_in(cleaner.archive.schema))
    # It picks its columns by the importances of its trees, anew for every call.
    spared = {each.get("__id__") for node in nodes if node["__class__"] == "SelectFromModel" for each in nodes_in(node)}
    for node in (node for node in nodes if node.get("__id__", 0) not in spared):
        if (
            node["__loader__"] in ("ObjectNode", "TreeNode")
            and node["__module__"].partition(".")[0] in CLEANED_LIBRARIES
        ):
            cleaner.clean(node)
    names = dict.fromkeys(node["file"] for node in nodes_in(cleaner.archive.schema) if "file" in node)
    with zipfile.ZipFile(out := io.BytesIO(), "w", cleaner.archive.zip.getinfo(SCHEMA).compress_type) as written:
        written.writestr(SCHEMA, json.dumps(cleaner.archive.schema))
        for name in names:
            written.writestr(name, cleaner.files[name] if name in cleaner.files else cleaner.archive.zip.read(name))
    removed, remains, stops = ["Counts of rows, seeds and training scores."], [], ["partial_fit and warm starts."]
    if cleaner.trees:
        removed.append("The trees' counts, impurities and inner values, and the edges of their bins.")
        remains.append(TREES_REMAIN)
        stops.append(NO_SHAP.replace("by gain or cover", "by impurity"))
    if cleaner.samplers:
        removed.append("The rows and counts that its samplers kept.")
    return Cleaned(out.getvalue(), removed, remains, stops)


def _state(node: dict[str, Any]) -> dict[str, Any]:
    content = node.get("content") or {}
    return content["content"] if content.get("__loader__") == "DictNode" else {}


@dataclass
class _Cleaner:
    archive: Archive
    files: dict[str, bytes] = field(default_factory=dict)
    trees: bool = False
    samplers: bool = False

    def clean(self, node: dict[str, Any]) -> None:
        state, kind, part = _state(node), node["__class__"], self.archive.value(node)
        needless = (
            _NEEDLESS - {"random_state"} if getattr(part, "strategy", None) in ("stratified", "uniform") else _NEEDLESS
        )
        if kind == "CategoricalNB":
            needless = needless - {"class_count_"}
        if kind == "StandardScaler":
            needless = needless | {"var_"} | (set() if part.with_mean else {"mean_"})
        if learned := needless_fields(part):
            needless, self.samplers = needless | learned, True
        if kind == "_BinMapper":
            self._bin_edges(state, part)
        if (booster := booster_in(part)) is not None:
            self._booster(state, *booster)
        elif kind == "Tree":
            self._tree(state, part)
        elif getattr(part, "_predictors", None):
            self._histograms(state, part)
        for settings in (
            state,
            *(
                state[key]["content"]
                for key in ("params", "_other_params")
                if key in state and state[key]["__loader__"] == "DictNode"
            ),
        ):
            settings |= {key: _NONE for key in settings if key in needless or key.endswith("seed")}

    def _put(self, state: dict[str, Any], key: str, array: np.ndarray) -> None:
        np.save(stream := io.BytesIO(), array, allow_pickle=False)
        self.files[state[key]["file"]] = stream.getvalue()

    def _booster(self, state: dict[str, Any], library: str, saved: bytes) -> None:
        data, self.trees = module_of(library, "clean").clean(saved).data, True
        node = next(state[key] for key in module_of(library, "objects").SAVED_IN if key in state)
        if "file" in node:
            self.files[node["file"]] = data
        else:
            node["content"] = json.dumps(data.decode())

    def _tree(self, state: dict[str, Any], tree: Any) -> None:
        nodes, values, self.trees = tree.nodes.copy(), tree.values * (tree.children_left < 0)[:, None, None], True
        nodes["n_node_samples"], nodes["weighted_n_node_samples"], nodes["impurity"] = 1, 1, 0
        # Older files hold each class's rows in a leaf, and divide when they predict.
        if values.shape[2] > 1 and ((totals := values.sum(axis=2, keepdims=True)) > 1.001).any():
            values /= np.maximum(totals, 1e-300)
        self._put(state, "nodes", nodes)
        self._put(state, "values", values)

    def _bin_edges(self, state: dict[str, Any], mapper: Any) -> None:
        """Prediction goes by the trees' own thresholds, and takes only the categories from here."""
        for node, coded in zip(state["bin_thresholds_"]["content"], mapper.is_categorical_, strict=True):
            if not coded:
                self._put({"edges": node}, "edges", np.zeros(0))
        self._put(state, "n_bins_non_missing_", mapper.n_bins_non_missing_ * mapper.is_categorical_)

    def _histograms(self, state: dict[str, Any], model: Any) -> None:
        """The baseline moves into the first round's leaves."""
        starts, self.trees = np.ravel(model._baseline_prediction), True
        for number, step in enumerate(state["_predictors"]["content"]):
            for predictor, start in zip(step["content"], starts * (number == 0), strict=True):
                nodes = self.archive.value(predictor).nodes.copy()
                nodes["count"], nodes["gain"], nodes["value"] = (
                    0,
                    0,
                    np.where(nodes["is_leaf"], nodes["value"] + start, 0),
                )
                self._put(_state(predictor), "nodes", nodes)
        self._put(state, "_baseline_prediction", np.zeros_like(model._baseline_prediction))


def clean_file(path: FilePath) -> Cleaned:
    return clean(contents(path))

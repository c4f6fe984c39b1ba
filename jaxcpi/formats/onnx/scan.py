"""What an ONNX graph states. The inputs' names are followed through it, to the scalers and encoders that meet them."""

import json
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import onnx

from jaxcpi.formats.catboost import scan as catboost
from jaxcpi.formats.forest.first_tree import expit, logit
from jaxcpi.formats.format import FilePath
from jaxcpi.formats.onnx.outputs import Ends
from jaxcpi.formats.onnx.read import attributes_of, constant_inputs, load_onnx, properties, values_of
from jaxcpi.formats.onnx.unread import unread_parts
from jaxcpi.formats.safetensors.scan import HIDDEN_NORMS, scan_metadata
from jaxcpi.formats.scanning import columns as scalers
from jaxcpi.formats.scanning.columns import TracedColumn, TracedColumns, add_moments, named, numbered
from jaxcpi.formats.statement import (
    IN_THE_GRAPH,
    LABEL_MEAN,
    LABEL_RATE,
    SINGLE,
    STORED_ROWS,
    TYPICAL,
    UNWEIGHTED,
    ScanResult,
    Statement,
    about,
)

PASSING = ("Identity", "Cast", "CastLike", "Reshape", "Flatten", "Squeeze", "Unsqueeze", "Dropout")
_WIDEST = 100_000
_OWN_NODE = re.compile(r"_+[A-Z][A-Za-z]+\d+")
_NAIVE_BAYES = ("jointi", "class_log_prior", "theta", "sigma", "sigma_sum_log")
OWN_KEYS = ("jaxcpi_format", "label", "classes", "columns", "dates", "training")


def scan(found: ScanResult, model: onnx.ModelProto, encoded: TracedColumns = None) -> dict[str, Sequence[TracedColumn]]:
    """Returns the columns of each tensor that it could follow. ``encoded`` has those that a share's encoder makes."""
    graph, about_it = model.graph, properties(model)
    walk = _Walk(found, constant_inputs(graph), encoded)
    _metadata(found, about_it)
    if found.classes is None:
        ends = Ends(graph)
        regression = not ends.label and any(ends.source(name)[0].op_type.endswith("Regressor") for name in ends.floats)
        found.classes = [] if regression else ends.classes
    names = json.loads(about_it.get("columns", "{}")) if "jaxcpi_format" in about_it else {}
    inputs = [value for value in graph.input if value.name not in walk.constants]
    for value in inputs:
        tensor = value.type.tensor_type
        sizes = [size.dim_value for size in tensor.shape.dim][1:]
        if sizes in ([], [1]) and (len(inputs) > 1 or names or tensor.elem_type == onnx.TensorProto.STRING):
            walk.flows[value.name] = named(found, [TracedColumn(str(names.get(value.name, value.name)))])
            found.inputs |= {walk.flows[value.name][0].name: []} if tensor.elem_type == onnx.TensorProto.STRING else {}
        elif len(sizes) == 1 and 0 < sizes[0] <= _WIDEST:
            several = [TracedColumn(f"{value.name}[{place}]") for place in range(sizes[0])]
            walk.flows[value.name] = named(found, several if len(inputs) > 1 else numbered(sizes[0]))
    walk.users = {name: node for node in graph.node for name in node.input}
    for node in graph.node:
        if (outputs := walk.through(node)) is not None and node.output and len(outputs) <= _WIDEST:
            walk.flows[node.output[0]] = outputs
    walk.bayes()
    if encoded is not None and "jaxcpi_format" in about_it:  # These nodes repeat the share's encoder.
        walk.read |= {name for node in graph.node for name in node.output if _OWN_NODE.fullmatch(str(name))}
    for part in unread_parts(model, walk.read):
        found.add_unread(part)
    return walk.flows


def _metadata(found: ScanResult, about_it: dict[str, str]) -> None:
    if "catboost_version_info" in about_it:
        parsed = {key: json.loads(about_it[key]) for key in ("params", "class_params") if key in about_it}
        catboost.scan_settings(found, about_it | parsed)
    elif "jaxcpi_format" in about_it and found.classes is None:
        found.label, found.classes = about_it.get("label"), list(map(str, json.loads(about_it.get("classes", "[]"))))
        found.note("jaxcpi wrote this file. Scan its whole share folder, which says what its figures are of.")
    else:
        scan_metadata(found, {key: text for key, text in about_it.items() if key not in OWN_KEYS})


@dataclass
class _Walk:
    found: ScanResult
    constants: dict[str, onnx.TensorProto]
    encoded: TracedColumns
    flows: dict[str, Sequence[TracedColumn]] = field(default_factory=dict)
    users: dict[str, onnx.NodeProto] = field(default_factory=dict)
    read: set[str] = field(default_factory=set)
    """The outputs of the nodes whose constants are accounted for, and such constants themselves."""

    def account_for(self, *nodes: onnx.NodeProto | None) -> None:
        self.read.update(name for node in nodes if node is not None for name in node.output)

    def constant(self, node: onnx.NodeProto, place: int) -> np.ndarray | None:
        tensor = self.constants.get(node.input[place]) if place < len(node.input) else None
        return (
            None
            if tensor is None or np.prod(tensor.dims, dtype=float) > _WIDEST
            else onnx.numpy_helper.to_array(tensor).ravel()
        )

    def through(self, node: onnx.NodeProto) -> TracedColumns:
        """The columns of a node's output, after noting what it states about those of its input."""
        kind, columns = node.op_type, self.flows.get(node.input[0]) if node.input else None
        if kind in PASSING:
            return columns
        if kind in ("Concat", "FeatureVectorizer"):
            parts = [self.flows.get(name) for name in node.input]
            return (
                None
                if None in parts or (kind == "Concat" and attributes_of(node)["axis"].i == 0)
                else [each for part in parts for each in part or ()]
            )
        if kind in ("Gather", "ArrayFeatureExtractor") and columns and (picked := self.constant(node, 1)) is not None:
            by_row = kind == "Gather" and attributes_of(node).get("axis", onnx.AttributeProto()).i == 0
            return (
                None if by_row or abs(picked).max(initial=0) >= len(columns) else [columns[place] for place in picked]
            )
        steps: dict[str, Callable[[onnx.NodeProto, TracedColumns], TracedColumns]] = {
            "Scaler": self._scaler,
            "Sub": self._sub,
            "Mul": self._mul,
            "Add": self._add,
            "Div": self._add,
            "Imputer": self._imputer,
            "OneHotEncoder": self._one_hot,
            "LabelEncoder": self._label_encoder,
            "BatchNormalization": self._batch_norm,
            "TreeEnsemble": self._trees,
            "SVM": self._svm,
            "Scan": self._loop,
            "CDist": self._loop,
        }
        step = steps.get(kind.removesuffix("Classifier").removesuffix("Regressor"))
        return None if step is None else step(node, columns)

    def _arriving(self, columns: TracedColumns, count: int, owner: str) -> Sequence[TracedColumn]:
        known = (each for each in (columns, self.encoded) if each and count in (len(each), 1 if each is columns else 0))
        return next(known, None) or numbered(count, owner)

    def _scaler(self, node: onnx.NodeProto, columns: TracedColumns) -> TracedColumns:
        self.account_for(node)
        given = {name: values_of(each).astype(float) for name, each in attributes_of(node).items()}
        offset, scale = given.get("offset", np.zeros(1)), given.get("scale", np.ones(1))
        if not offset.any() and (scale == 1).all():
            return columns
        columns = self._arriving(columns, max(len(offset), len(scale)), "scaler")
        return self._standardized(columns, offset, 1 / scale, "the scaler's offset and scale")

    def _sub(self, node: onnx.NodeProto, columns: TracedColumns) -> TracedColumns:
        """A subtraction from raw columns, perhaps with a division after it."""
        offset = self.constant(node, 1)
        if not columns or offset is None or len(offset) != len(columns) or not all(each.raw for each in columns):
            return None
        after, deviation = self._next(node), None
        if after is not None and after.op_type in ("Div", "Mul") and (factor := self.constant(after, 1)) is not None:
            deviation = (
                factor.astype(float) ** (1 if after.op_type == "Div" else -1) if len(factor) == len(offset) else None
            )
        self.account_for(node, None if deviation is None else after)
        return self._standardized(columns, offset.astype(float), deviation, IN_THE_GRAPH)

    def _mul(self, node: onnx.NodeProto, columns: TracedColumns) -> TracedColumns:
        """With an addition after it, this is how a range is scaled to run from 0 to 1."""
        factor, after = self.constant(node, 1), self._next(node)
        if not columns or factor is None or len(factor) not in (1, len(columns)):
            return None
        shift = self.constant(after, 1) if after is not None and after.op_type == "Add" else None
        if (factor == 1).all() and (shift is None or not shift.any()):
            return columns
        if shift is not None and len(shift) == len(factor) == len(columns) and all(each.raw for each in columns):
            lows, highs = ([float(f"{value:.6g}") for value in (end - shift) / factor] for end in (0, 1))
            assumes = ("the graph scales it to run from 0 to 1",)
            self.account_for(node, after)
            scalers.add_ranges(self.found, columns, lows, highs, IN_THE_GRAPH, assumes=assumes)
        return [each.after("scaler") for each in columns]

    def _add(self, node: onnx.NodeProto, columns: TracedColumns) -> TracedColumns:
        fits = columns and (value := self.constant(node, 1)) is not None and len(value) in (1, len(columns))
        return [each.after("scaler") for each in columns or ()] if fits else None

    def _next(self, node: onnx.NodeProto) -> onnx.NodeProto | None:
        for _ in range(8):
            after = self.users.get(node.output[0])
            if after is None or after.op_type not in PASSING:
                return after
            node = after
        return None

    def _standardized(
        self, columns: Sequence[TracedColumn], offset: np.ndarray, deviation: Any, where: str
    ) -> TracedColumns:
        """The graph does not say whether its centers are means. One yes-or-no column among them shows that they are."""
        offset, deviation = (
            np.broadcast_to(np.nan if each is None else each, len(columns)) for each in (offset, deviation)
        )
        if (len(columns) > 1 and not np.ptp(offset) and not np.ptp(deviation)) or (
            not offset.any() and (deviation == 1).all()
        ):
            return [each.after("scaler") for each in columns]  # The same for all columns, and so no statistic.
        sure = scalers.is_yes_or_no(offset, deviation**2, SINGLE).any()
        assumes = () if sure else ("the scaler takes the mean and the standard deviation",)
        medians = not sure and (2 * offset % 1 == 0).all()
        if medians and offset.any():
            self.found.add(
                *(
                    about(TYPICAL, value, 0, where, column=each.name)
                    for each, value in zip(columns, offset, strict=True)
                )
            )
        else:
            variances = np.where(deviation == 1, np.nan, deviation**2)
            unweighted = [each._replace(assumes=(*each.assumes, UNWEIGHTED)) for each in columns]
            add_moments(self.found, unweighted, None if medians else offset, variances, where, assumes=assumes)
        return [each.after("scaler") for each in columns]

    def _imputer(self, node: onnx.NodeProto, columns: TracedColumns) -> TracedColumns:
        given = attributes_of(node)
        self.account_for(node)
        values = values_of(given.get("imputed_value_floats") or given["imputed_value_int64s"]).astype(float)
        columns, where = self._arriving(columns, len(values), "imputer"), "the imputer's fill value"
        for column, value in zip(columns, values, strict=False) if len(columns) == len(values) and values.any() else ():
            if 2 * value % 1:
                add_moments(self.found, [column], value, None, where, assumes=("the imputer fills in the mean",))
            else:
                self.found.add(about(TYPICAL, value, 0, where, column=column.name))
        return [column.filled for column in columns]

    def _one_hot(self, node: onnx.NodeProto, columns: TracedColumns) -> TracedColumns:
        given = attributes_of(node)
        categories = values_of(given.get("cats_strings") or given["cats_int64s"]).tolist()
        column = columns[0] if columns and len(columns) == 1 else numbered(1, "encoder")[0]
        return scalers.one_hot(self.found, column, categories, "the encoder's categories")

    def _label_encoder(self, node: onnx.NodeProto, columns: TracedColumns) -> TracedColumns:
        given = attributes_of(node)
        keys, values = (
            next((values_of(given[name]) for name in given if name.startswith(start)), None)
            for start in ("keys_", "values_")
        )
        if not columns or len(columns) > 1 or keys is None or values is None:
            return None
        if values.dtype == object:
            return columns  # It fills in missing text, or respells it.
        if np.array_equal(values, np.arange(len(values))):
            return [scalers.ordinal(self.found, columns[0], keys.tolist(), "the encoder's categories")]
        scalers.with_categories(self.found, columns[0], keys.tolist(), "the encoder's categories")
        if "default_float" in given and values.min() < (mean := given["default_float"].f) < values.max():
            # A target encoder gives the label's mean to a category that it does not know.
            classes = self.found.classes or ()
            figure, of = (LABEL_RATE, classes[-1]) if len(classes) == 2 else (LABEL_MEAN, None)
            assumes = ("it is a target encoder",)
            self.found.add(about(figure, mean, SINGLE * abs(mean), "the encoder's default", of=of, assumes=assumes))
            self.account_for(node)
            self.found.note(f"The encoder of {columns[0].name} holds about the label's mean in each category.")
        return [columns[0].after("encoder")]

    def _batch_norm(self, node: onnx.NodeProto, columns: TracedColumns) -> TracedColumns:
        means, variances = self.constant(node, 3), self.constant(node, 4)
        if means is None or variances is None or not means.any():
            return None
        if columns and len(columns) == len(means):
            scalers.add_running_moments(self.found, columns, means.astype(float), variances.astype(float), None)
            return [column.after("batch norm") for column in columns]
        self.found.note(HIDDEN_NORMS)
        return None

    def _trees(self, node: onnx.NodeProto, columns: TracedColumns) -> None:
        given = attributes_of(node)
        if "nodes_hitrates" in given and len(set(given["nodes_hitrates"].floats)) > 1:
            self.found.add_unread("the trees' hit rates, which may be counts of training rows")
        stored = given.get("base_values") or given.get("base_values_as_tensor")
        base, where = np.zeros(0) if stored is None else values_of(stored).astype(float), "the trees' base value"
        if not base.any() or (base == 0.5).all() or (len(base) > 1 and not np.ptp(base)):
            return
        more: dict[str, Any] = {"assumes": ("the trees start from the plain mean of all rows' labels",)}
        if node.op_type.endswith("Regressor"):
            after = self._next(node)
            mean = np.exp(base[0]) if after is not None and after.op_type == "Exp" else base[0]
            if len(base) == 1:
                self.found.add(about(LABEL_MEAN, mean, 4 * SINGLE * abs(mean), where, **more))
            else:
                self.found.add_unread("the trees' base values")
        elif len(base) > 2:
            self.found.add_class_rates(
                np.exp(base) / np.exp(base).sum(), 4 * SINGLE, where, self.found.classes or None, **more
            )
        else:
            rates = [float(expit(base[-1]))]
            if b"BRANCH_LT" in given["nodes_modes"].strings:  # XGBoost 2 starts one Newton step away from the mean.
                rates, more["estimate"] = [*rates, float(0.5 + logit(rates[0]) / 4)], True
            error, name = np.ptp(rates) / 2 + 4 * SINGLE, (self.found.classes or "1")[-1]
            self.found.add(about(LABEL_RATE, np.mean(rates).item(), error, where, of=name, **more))

    def _svm(self, node: onnx.NodeProto, columns: TracedColumns) -> None:
        given = attributes_of(node)
        count = (
            sum(given["vectors_per_class"].ints)
            if "vectors_per_class" in given
            else given.get("n_supports", onnx.AttributeProto()).i
        )
        if count:
            self.found.add(Statement(figure=STORED_ROWS, low=count, high=count, where="the SVM's support vectors"))

    def _loop(self, node: onnx.NodeProto, columns: TracedColumns) -> None:
        """Nearest neighbors and kernels loop over the training rows."""
        for rows, *others in (
            self.constants[name].dims for name in node.input if name in self.constants and self.constants[name].dims
        ):
            if len(others) == 1 and rows > 1:
                self.account_for(node)
                self.found.add(
                    Statement(figure=STORED_ROWS, low=rows, high=rows, where=f"the matrix of its {node.op_type} node")
                )

    def bayes(self) -> None:
        """skl2onnx keeps naive Bayes's arrays under their own names."""
        arrays = {
            name: onnx.numpy_helper.to_array(each).astype(float)
            for name in ("jointi", "class_log_prior", "theta", "sigma")
            if (each := self.constants.get(name)) is not None
        }
        if (prior := arrays.get("jointi", arrays.get("class_log_prior"))) is None:
            return
        self.read.update(_NAIVE_BAYES)
        if "feature_log_prob" in self.constants:
            self.found.add_unread("the naive Bayes probabilities of its inputs by class")
        prior, assumes = np.exp(prior.ravel()), ("its priors were learned", UNWEIGHTED)
        self.found.add_class_rates(
            prior, 4 * SINGLE, "the naive Bayes priors", self.found.classes or None, assumes=assumes
        )
        if "theta" in arrays and "sigma" in arrays:
            user = self.users.get("theta")
            theta, sigma = (arrays[name].reshape(len(prior), -1) for name in ("theta", "sigma"))
            own = self._arriving(self.flows.get(user.input[0]) if user else None, theta.shape[1], "naive Bayes model")
            variances = prior @ (sigma + (theta - prior @ theta) ** 2)
            add_moments(self.found, own, prior @ theta, variances, "the naive Bayes means", 1e-5, assumes)


def scan_file(found: ScanResult, path: FilePath, columns: TracedColumns) -> None:
    scan(found, load_onnx(path), columns)

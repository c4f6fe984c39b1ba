import numpy as np
import onnx
import onnxruntime
import pandas as pd
import pytest
from catboost import CatBoostClassifier
from onnx import TensorProto, helper, numpy_helper
from scipy.special import expit, softmax
from sklearn.compose import ColumnTransformer
from sklearn.ensemble import (
    BaggingClassifier,
    GradientBoostingClassifier,
    RandomForestClassifier,
    StackingClassifier,
    VotingClassifier,
)
from sklearn.linear_model import LinearRegression, LogisticRegression, RidgeClassifier
from sklearn.naive_bayes import GaussianNB
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.svm import SVC, LinearSVC, NuSVC

from jaxcpi.errors import InputError
from jaxcpi.formats.onnx.model import OnnxModel
from jaxcpi.formats.onnx.outputs import match_classes
from jaxcpi.formats.onnx.read import drop_unused
from jaxcpi.formats.onnx.search import scan_constants, scan_mean
from jaxcpi.tables.read import read_table

skl2onnx = pytest.importorskip("skl2onnx")
RNG = np.random.default_rng(0)
ROWS = 1237
FRAME = pd.DataFrame(
    {
        "age (years)": RNG.integers(18, 90, ROWS),
        "balance": RNG.normal(size=ROWS).astype(np.float32),
        "job title": RNG.choice([" Cook", " Nurse", "?"], ROWS).astype(object),
        "housing": RNG.choice(["no", "yes"], ROWS, p=[0.63, 0.37]).astype(object),
    }
)
Y = np.where(FRAME.balance + (FRAME["job title"] == "?") + RNG.normal(size=ROWS) > 0.5, "good", "bad")
X = np.c_[FRAME["age (years)"], FRAME.balance, FRAME.housing == "yes"].astype(np.float32)
RATE = float((FRAME.housing == "yes").mean())


def save(tmp_path, model):
    (tmp_path / "model.onnx").write_bytes(model.SerializeToString())
    return tmp_path / "model.onnx"


def model_of(nodes, constants, shape=("rows", 3)):
    graph = helper.make_graph(
        nodes,
        "graph",
        [helper.make_tensor_value_info("x", TensorProto.FLOAT, shape)],
        [helper.make_tensor_value_info("y", TensorProto.FLOAT, None)],
        [numpy_helper.from_array(np.asarray(value, np.float32), name) for name, value in constants.items()],
    )
    return helper.make_model(graph, opset_imports=[helper.make_opsetid("", 17)], ir_version=9)


def linear(weights, last="Identity", shape=("rows", 3)):
    steps = [("Flatten", ["x"], ["flat"]), ("MatMul", ["flat", "w"], ["z"]), (last, ["z"], ["y"])]
    return model_of([helper.make_node(*step) for step in steps], {"w": weights}, shape)


@pytest.mark.parametrize("zipmap", [True, False])
def test_a_pipeline_with_one_input_per_column_answers_as_scikit_learn_does(tmp_path, zipmap):
    columns = ColumnTransformer(
        [("n", StandardScaler(), ["age (years)", "balance"]), ("c", OneHotEncoder(), ["job title", "housing"])]
    )
    pipeline = make_pipeline(columns, LogisticRegression()).fit(FRAME, Y)
    model = OnnxModel(save(tmp_path, skl2onnx.to_onnx(pipeline, FRAME[:1], options={"zipmap": zipmap})))
    assert (len(model.columns), model.classes) == (4, ("bad", "good"))
    respelled = FRAME.assign(**{"job title": FRAME["job title"].str.strip().str.upper()})
    respelled.iloc[:, ::-1].to_csv(tmp_path / "rows.csv", index=False)
    for table in (read_table(FRAME), read_table(tmp_path / "rows.csv")):
        np.testing.assert_allclose(model.probabilities(table), pipeline.predict_proba(FRAME), atol=1e-5)
    np.testing.assert_allclose(model.probabilities(table, [5, 5, 2]), pipeline.predict_proba(FRAME)[[5, 5, 2]], 1e-4)
    with pytest.raises(InputError, match="needs the column 'housing'"):
        model.probabilities(read_table(FRAME.drop(columns="housing")))
    with pytest.raises(InputError, match="whole numbers in column 'age"):
        model.probabilities(read_table(FRAME.assign(**{"age (years)": FRAME["age (years)"].shift()})))


@pytest.mark.parametrize("classes", [2, 3])
@pytest.mark.parametrize(
    ("estimator", "options"),
    [
        (LogisticRegression(), {}),
        (LogisticRegression(), {"raw_scores": True}),
        (RandomForestClassifier(3, max_depth=3, random_state=0), {"zipmap": False}),
        (GradientBoostingClassifier(n_estimators=3, random_state=0), {}),
    ],
)
def test_a_model_of_one_matrix_answers_as_scikit_learn_does(tmp_path, estimator, options, classes):
    pipeline = make_pipeline(StandardScaler(), estimator).fit(X, (Y == "good") + (classes - 2) * (X[:, 0] > 60))
    model = OnnxModel(save(tmp_path, skl2onnx.to_onnx(pipeline, X[:1], options={id(estimator): options})))
    assert (model.columns, model.width, model.outputs) == (None, 3, classes)
    np.testing.assert_allclose(model.run_matrix(X), pipeline.predict_proba(X), atol=1e-5)
    found = model.probabilities(read_table(FRAME), columns=["age (years)", "balance", "housing"])
    np.testing.assert_allclose(found, pipeline.predict_proba(X), atol=1e-5)
    with pytest.raises(InputError, match="3 unnamed columns, and the data has 4"):
        model.probabilities(read_table(FRAME))


@pytest.mark.parametrize("last", ["Identity", "Softmax", "LogSoftmax"])
@pytest.mark.parametrize("shape", [("rows", 3), (4, 3), (1, 1, 3, 1)])
def test_logits_and_fixed_batches_give_probabilities(tmp_path, last, shape):
    weights = np.random.default_rng(1).normal(size=(3, 4)) / 30
    model = OnnxModel(save(tmp_path, linear(weights, last, shape)))
    assert (model.shape, model.dtype, model.outputs) == (shape[1:], np.float32, 4)
    np.testing.assert_allclose(model.run_matrix(X[:10]), softmax(X[:10] @ weights, axis=1), atol=1e-5)


@pytest.mark.parametrize("last", ["Identity", "Sigmoid"])
def test_one_output_is_read_right_even_where_a_logit_looks_like_a_probability(tmp_path, last):
    found = OnnxModel(save(tmp_path, linear([[0.3], [0], [0]], last))).run_matrix([[1, 0, 0]])
    np.testing.assert_allclose(found, [[expit(-0.3), expit(0.3)]], atol=1e-6)


def test_what_a_model_cannot_answer_gets_a_message(tmp_path):
    model = OnnxModel(save(tmp_path, linear(np.ones((3, 2)))))
    with pytest.raises(InputError, match="NaN for 1 row"):
        model.run_matrix([[1, 2, 3], [1, np.nan, 3]])
    with pytest.raises(InputError, match="takes 3 values"):
        model.run_matrix(np.ones((2, 4)))
    with pytest.raises(InputError, match="regression"):
        OnnxModel(save(tmp_path, skl2onnx.to_onnx(LinearRegression().fit(X, X[:, 0]), X[:1])))
    with pytest.raises(InputError, match=r"cannot load.*NoSuchStep"):
        OnnxModel(save(tmp_path, linear(np.ones((3, 2)), "NoSuchStep")))


@pytest.mark.parametrize("use", [OnnxModel, lambda path: scan_constants(path, 0.3)])
def test_damaged_files_and_references_to_other_files_are_refused(tmp_path, use):
    path, whole = tmp_path / "model.onnx", linear(np.ones((3, 2))).SerializeToString()
    with pytest.raises(InputError, match="No such file"):
        use(path)
    for content in (b"", b"a,b\n1,2\n", whole[:99], whole.replace(b"flat", b"\xff" * 4), b"\x80\x04\x95 a pickle"):
        path.write_bytes(content)
        with pytest.raises(InputError, match="not an ONNX model"):
            use(path)
    onnx.save(linear(np.ones((3, 2))), path, save_as_external_data=True, location="weights", size_threshold=0)
    with pytest.raises(InputError, match="initializer 'w' in another file"):
        use(path)


TWO = [("a", LogisticRegression()), ("b", GaussianNB())]
SMALL = (X[:400] - X.mean(axis=0)) / X.std(axis=0)
SCORE = SMALL.sum(axis=1) + RNG.normal(size=400) / 2


def own_labels(path):
    """Without the ZipMap, on which ONNX Runtime fails where an SVM has more scores than classes."""
    model = onnx.load(path)
    for node in [node for node in model.graph.node if node.op_type == "ZipMap"]:
        model.graph.node.remove(node)
    del model.graph.output[1:]
    return np.ravel(onnxruntime.InferenceSession(model.SerializeToString()).run(None, {"X": SMALL})[0]).astype(str)


@pytest.mark.parametrize("names", [[1, 2], ["c", "a", "b"], [0, 5, 10, 15]])
@pytest.mark.parametrize(
    "estimator",
    [
        *(SVC(), SVC(decision_function_shape="ovo"), NuSVC(nu=0.2), LinearSVC(), RidgeClassifier()),
        VotingClassifier(TWO, voting="soft", flatten_transform=False),
        VotingClassifier(TWO, flatten_transform=False),
        StackingClassifier(TWO, cv=2),
        BaggingClassifier(LogisticRegression(), 2, random_state=0),
    ],
    ids=lambda each: type(each).__name__,
)
def test_a_file_is_read_as_its_own_label_has_it_also_without_its_scores(tmp_path, estimator, names):
    y = np.array(names)[np.digitize(SCORE, np.linspace(-2, 2, len(names) + 1)[1:-1])]
    graph = skl2onnx.to_onnx(estimator.fit(SMALL, y), SMALL[:1])
    for _ in range(2):
        model = OnnxModel(path := save(tmp_path, graph))
        assert model.classes == tuple(map(str, sorted(names)))
        assert (np.array(model.classes)[model.run_matrix(SMALL).argmax(axis=1)] == own_labels(path)).all()
        del graph.graph.output[1:]
        drop_unused(graph.graph)


def test_a_default_svms_probability_rises_with_its_margin(tmp_path):
    svm = SVC().fit(SMALL, SCORE > 0)
    found = OnnxModel(save(tmp_path, skl2onnx.to_onnx(svm, SMALL[:1]))).run_matrix(SMALL)
    np.testing.assert_allclose(found[:, 1], expit(svm.decision_function(SMALL)), atol=1e-5)


@pytest.mark.parametrize("names", [[1, 2], ["no", "yes"], [3, 5, 9]])
def test_catboosts_export_answers_as_catboost_does(tmp_path, names):
    y = np.array(names)[np.digitize(SCORE, np.linspace(-2, 2, len(names) + 1)[1:-1])]
    fitted = CatBoostClassifier(5, verbose=0, allow_writing_files=False).fit(SMALL, y)
    fitted.save_model(str(tmp_path / "model.onnx"), "onnx")
    model = OnnxModel(tmp_path / "model.onnx")
    assert model.classes == tuple(map(str, names))
    np.testing.assert_allclose(model.run_matrix(SMALL), fitted.predict_proba(SMALL), atol=1e-5)


def labeled(relation, threshold):
    """A logistic model whose label compares its probability with a threshold."""
    model = linear([[1], [1], [1]], "Sigmoid")
    model.graph.initializer.append(numpy_helper.from_array(np.float32(threshold), "threshold"))
    model.graph.node.append(helper.make_node(relation, ["y", "threshold"], ["label"]))
    model.graph.output.append(helper.make_tensor_value_info("label", TensorProto.BOOL, None))
    return model


def test_a_threshold_moves_the_label_and_only_on_request_the_probabilities(tmp_path):
    path, second = save(tmp_path, labeled("Greater", 0.9)), expit(SMALL.sum(axis=1))
    np.testing.assert_allclose(OnnxModel(path).run_matrix(SMALL)[:, 1], second, atol=1e-6)
    assert (OnnxModel(path, as_labeled=True).run_matrix(SMALL).argmax(axis=1) == (second > 0.9)).all()


def test_scores_that_contradict_the_label_are_refused(tmp_path):
    with pytest.raises(InputError, match="contradict its own label on 400 of 400 rows"):
        OnnxModel(save(tmp_path, labeled("Less", 0.5))).run_matrix(SMALL)


def test_a_network_that_returns_the_place_of_its_highest_score_is_read(tmp_path):
    weights, steps = np.random.default_rng(0).normal(size=(3, 4)), [helper.make_node("MatMul", ["x", "w"], ["z"])]
    steps += [helper.make_node("ArgMax", ["z"], ["top"], axis=1), helper.make_node("Cast", ["top"], ["y"], to=1)]
    found = OnnxModel(save(tmp_path, model_of(steps, {"w": weights}))).run_matrix(SMALL)
    assert (found == np.eye(4)[(SMALL @ weights).argmax(axis=1)]).all()


def test_a_regression_file_gives_one_number_a_row(tmp_path):
    frame, y = FRAME[["balance", "housing"]], 3.0 * FRAME.balance
    steps = [("c", OneHotEncoder(), ["housing"])]
    pipeline = make_pipeline(ColumnTransformer(steps, remainder="passthrough"), LinearRegression()).fit(frame, y)
    model = OnnxModel(save(tmp_path, skl2onnx.to_onnx(pipeline, frame[:1])), regression=True)
    np.testing.assert_allclose(model.predictions(read_table(FRAME), [4, 2]), y.to_numpy()[[4, 2], None], atol=1e-5)
    found = OnnxModel(save(tmp_path, linear([[1], [2], [3]])), regression=True).run_matrix(SMALL)
    np.testing.assert_allclose(found, SMALL @ [[1], [2], [3]], atol=1e-5)
    with pytest.raises(InputError, match="2 numbers a row"):
        OnnxModel(save(tmp_path, linear(np.ones((3, 2)))), regression=True).run_matrix(SMALL)
    with pytest.raises(InputError, match="is a classifier"):
        OnnxModel(save(tmp_path, skl2onnx.to_onnx(LogisticRegression().fit(X, Y), X[:1])), regression=True)


def test_missing_text_is_spelled_as_each_columns_own_encoder_has_it(tmp_path):
    frame = FRAME[["job title", "housing"]].mask(RNG.random((ROWS, 2)) < 0.2)
    frame["housing"] = pd.Series(np.where(frame.housing.isna(), None, frame.housing), dtype=object)
    pipeline = make_pipeline(ColumnTransformer([("c", OneHotEncoder(), list(frame))]), LogisticRegression()).fit(
        frame, Y
    )
    model, table = (
        OnnxModel(save(tmp_path, skl2onnx.to_onnx(pipeline, FRAME[list(frame)][:1]))),
        read_table(frame.assign(n=X[:, 1])),
    )
    np.testing.assert_allclose(model.probabilities(table), pipeline.predict_proba(frame), atol=1e-5)
    assert model.notices(table) == [
        "Where 'job title' is missing, the model is given 'nan'.",
        "Where 'housing' is missing, the model is given 'None'.",
    ]


def test_weights_beside_the_file_are_read_only_under_pytorchs_name_for_them(tmp_path):
    path, beside = tmp_path / "model.onnx", tmp_path / "model.onnx.data"
    onnx.save(linear([[1], [2], [3]]), path, save_as_external_data=True, location=beside.name, size_threshold=0)
    np.testing.assert_allclose(OnnxModel(path).run_matrix([[1, 0, 1]])[0, 1], expit(4), atol=1e-6)
    beside.write_bytes(beside.read_bytes()[:5])
    with pytest.raises(InputError, match="cut short"):
        OnnxModel(path)
    beside.symlink_to(beside.rename(tmp_path / "other"))
    with pytest.raises(InputError, match="in another file"):
        OnnxModel(path)


@pytest.mark.parametrize(
    ("names", "classes", "places"),
    [
        (["1", "2"], ["0", "1"], [0, 1]),
        (["10", "9"], ["0", "1"], [1, 0]),
        (["yes", "no"], ["0", "1"], [1, 0]),
        (["b", "a"], ["a", "b", "c"], [1, 0]),
        (["a", "b", "z"], ["a", "b"], [0, 1, -1]),
        (["0", "1", "2"], ["0", "1"], [0, 1, -1]),
        (["1", "3"], ["0", "1", "2"], None),
        (["0", "1"], ["1", "2"], None),
        (["a", "b"], ["c", "d"], None),
    ],
)
def test_classes_are_matched_or_not_at_all(names, classes, places):
    assert (match_classes(names, classes) or [None])[0] == places


def test_the_scan_finds_a_scalers_mean_and_scale(tmp_path):
    pipeline = make_pipeline(StandardScaler(), LogisticRegression()).fit(X, Y)
    path = save(tmp_path, skl2onnx.to_onnx(pipeline, X[:1]))
    found = {match.figure: match for match in scan_constants(path, RATE).real}
    assert set(found) == {"rate", "1 / standard deviation"}
    assert found["rate"].place.startswith("'offset' of Scaler")
    assert (found["rate"].index, found["rate"].is_share) == (2, True)
    assert [match.figure for match in scan_constants(path, 1 - RATE).real if match.is_share] == ["1 - rate"]
    assert not scan_constants(path, RATE + 0.02).found


@pytest.mark.parametrize("shift", [40_000, -7])
def test_the_scan_finds_a_columns_mean_of_any_size_and_sign(tmp_path, shift):
    x = X + np.float32(shift)
    path = save(tmp_path, skl2onnx.to_onnx(make_pipeline(StandardScaler(), LogisticRegression()).fit(x, Y), x[:1]))
    mean = x[:, 2].mean(dtype=float)
    assert [(match.figure, match.index) for match in scan_mean(path, mean, 4).real] == [("mean", 2)]
    assert not scan_mean(path, mean + 3, 4).found


def test_the_scan_sees_into_subgraphs_and_past_many_weights(tmp_path):
    value = numpy_helper.from_array(np.float32([7, np.sqrt(RATE * (1 - RATE))]))
    branch = helper.make_graph([helper.make_node("Constant", [], ["c"], "spread", value=value)], "branch", [], [])
    weights = np.random.default_rng(2).normal(size=200_000)
    model = model_of([helper.make_node("If", ["x"], ["y"], "choice", then_branch=branch)], {"w": weights})
    scan = scan_constants(save(tmp_path, model), RATE)
    assert [(match.figure, match.index) for match in scan.real] == [("standard deviation", 1)]
    assert scan.real[0].place == "'value' of Constant node 'spread', in 'then_branch' of If node 'choice'"
    assert scan.found > 1000
    assert scan.found == pytest.approx(scan.expected, rel=0.1)


def test_chance_matches_are_seldom_called_real(tmp_path):
    rng = np.random.default_rng(3)
    path = save(tmp_path, model_of([helper.make_node("Relu", ["x"], ["y"])], {"w": rng.normal(size=3000), "h": 0.5}))
    scans = [scan_constants(path, rate) for rate in rng.uniform(0.05, 0.95, 200)]
    assert all(scan.found for scan in scans)
    assert sum(bool(scan.real) for scan in scans) <= 6  # 1% of 200 is 2.
    half = scan_constants(path, 0.5)
    assert not half.real

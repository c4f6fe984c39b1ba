"""Writes this folder's files from an invented table, with whichever libraries are installed: `python write.py`.

Each file is named after the library and the version that wrote it.
"""

import os
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd

FOLDER = Path(__file__).parent
NUMBERS = ["age", "housing", "income"]


def rows():
    """NumPy's legacy generator gives the same rows in every version."""
    random, count = np.random.RandomState(0), 1000
    table = pd.DataFrame({"age": random.randint(18, 80, count), "housing": (random.permutation(count) < 437) * 1})
    table["job"] = pd.Categorical(random.choice(list("abcde"), count))
    table["income"] = np.where(random.rand(count) < 0.1, np.nan, random.normal(size=count).round(2))
    score = -2 + 2 * table.housing - 2 * (table.job == "b") + table.income.fillna(0)
    labels = {
        "binary": (random.rand(count) < 1 / (1 + np.exp(-score))) * 1,
        "classes": np.digitize(score + random.normal(size=count), [-2, 0]),
        "quantity": 20 + 3 * score + random.normal(size=count),
    }
    return table, {name: np.asarray(values) for name, values in labels.items()}


def lightgbm(library, path, table, labels):
    kinds = {
        "binary": {"objective": "binary"},
        "binary-goss": {"objective": "binary", "boosting": "goss", "learning_rate": 0.5},
        "classes": {"objective": "multiclass", "num_class": 3},
        "quantity": {"objective": "regression"},
    }
    for name, settings in kinds.items():
        data = library.Dataset(table, labels[name.split("-")[0]])
        library.train(dict(settings, num_leaves=4, verbose=-1), data, 3).save_model(f"{path}-{name}.txt")


def xgboost(library, path, table, labels):
    kinds = {
        "binary": {"objective": "binary:logistic", "tree_method": "exact", "gamma": 8},
        "classes": {"objective": "multi:softprob", "num_class": 3},
        "quantity": {"objective": "reg:squarederror"},
    }
    for name, settings in kinds.items():
        booster = library.train(dict(settings, max_depth=2), library.DMatrix(table[NUMBERS], labels[name]), 3)
        booster.save_model(f"{path}-{name}.{'ubj' if name == 'binary' and library.__version__ > '1.6' else 'json'}")


def catboost(library, path, table, labels):
    kinds = {"binary": {"loss_function": "Logloss", "grow_policy": "Lossguide"}, "quantity": {"loss_function": "RMSE"}}
    for name, settings in kinds.items():
        model = library.CatBoost(dict(settings, iterations=4, depth=3, verbose=0, allow_writing_files=False))
        model.fit(table.astype({"job": str}), labels[name], cat_features=["job"]).save_model(f"{path}-{name}.cbm")


def skops(library, path, table, labels):
    from sklearn.tree import DecisionTreeClassifier

    model = DecisionTreeClassifier(max_depth=2).fit(table[NUMBERS].fillna(0), labels["binary"])
    import_module("skops.io").dump(model, f"{path}-binary.skops")


def torch(library, path, table, labels):
    library.manual_seed(0)
    nn, x = library.nn, library.tensor(table[NUMBERS].fillna(0).to_numpy("float32"))
    network = nn.Sequential(nn.BatchNorm1d(3), nn.Linear(3, 4), nn.BatchNorm1d(4), nn.ReLU(), nn.Linear(4, 2))
    optimizer, y = library.optim.Adam(network.parameters(), 0.02), library.tensor(labels["binary"])
    for batch in library.randint(len(x), (200, 64)):
        optimizer.zero_grad()
        nn.functional.cross_entropy(network(x[batch]), y[batch]).backward()
        optimizer.step()
    library.onnx.export(network.eval(), (x[:2],), f"{path}.onnx", dynamo=False)
    import_module("safetensors.torch").save_file(network.state_dict(), f"{path}.safetensors", {"seed": "0"})
    np.save(f"{path}-answers.npy", network(x[:20]).softmax(1).detach().numpy())


def keras(library, path, table, labels):
    library.utils.set_random_seed(0)
    x, layers = table[NUMBERS].fillna(0).to_numpy("float32"), library.layers
    (scaler := layers.Normalization()).adapt(x)
    network = library.Sequential([library.Input((3,)), scaler, layers.Dense(4, "relu"), layers.Dense(1, "sigmoid")])
    network.compile("adam", "binary_crossentropy")
    network.fit(x, labels["binary"], epochs=3, verbose=0)
    network.export(f"{path}.onnx", format="onnx")
    np.save(f"{path}-answers.npy", np.c_[1 - (second := network.predict(x[:20], verbose=0)), second])


if __name__ == "__main__":
    os.environ["KERAS_BACKEND"] = "torch"
    for write in (lightgbm, xgboost, catboost, skops, torch, keras):
        if find_spec(write.__name__):
            module = import_module(write.__name__)
            write(module, FOLDER / f"{write.__name__}-{module.__version__.partition('+')[0]}", *rows())

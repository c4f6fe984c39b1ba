"""``train=`` and ``--train``: the owner's own function."""

import json

import joblib
import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score
from sklearn.preprocessing import StandardScaler

import jaxcpi
from jaxcpi.cli.main import main

ASKED = {"label": "accepts", "secret": "arrears=yes"}
FEW = {"seed": 0, "rows": 400, "shadows": 32, "selection": 16, "victims": 48}
TORCH = """
import numpy as np, torch

def inputs(rows):
    columns = [rows.age / 10, rows.income / 1e4, rows.savings / 1e4, rows.arrears == "yes"]
    return torch.tensor(np.column_stack(columns), dtype=torch.float32)

class Net(torch.nn.Sequential):
    def predict_proba(self, rows):
        with torch.no_grad():
            return self.eval()(inputs(rows)).softmax(1).numpy()

def fit(rows, seed):
    torch.manual_seed(seed)
    net = Net(torch.nn.BatchNorm1d(4), torch.nn.Linear(4, 8), torch.nn.ReLU(), torch.nn.Linear(8, 2))
    x, y = inputs(rows), torch.tensor((rows.accepts == "yes").to_numpy(int))
    optimizer = torch.optim.Adam(net.parameters(), 0.05)
    for _ in range(20):
        optimizer.zero_grad()
        torch.nn.functional.cross_entropy(net(x), y).backward()
        optimizer.step()
    return net
"""


def encoded(rows):
    return np.column_stack([rows["age"] / 10, rows["income"] / 1e4, rows["savings"] / 1e4, rows["arrears"] == "yes"])


class Scaled:
    def __init__(self, scaler, model):
        self.scaler, self.model = scaler, model

    def predict_proba(self, rows):
        return self.model.predict_proba(self.scaler.transform(encoded(rows)))


@pytest.mark.slow
def test_pytorch_batch_norm_gives_the_rate_away_and_the_protected_network_does_not(loans, tmp_path):
    torch = pytest.importorskip("torch")
    (tmp_path / "lender_net.py").write_text(TORCH)
    result = jaxcpi.protect(loans, **ASKED, train=f"{tmp_path}/lender_net.py:fit", out=tmp_path / "out", **FEW)
    report = result.to_dict()
    assert report["undefended"]["verdict"] == "leaks" and report["proof"] and report["passes"]
    assert "running_mean" in report["undefended"]["secrets"][0]["statement"]["name"].replace(" ", "_")
    assert isinstance(net := result.estimator, torch.nn.Module)
    assert float(net[0].running_mean[3]) == pytest.approx(0.5 * (1 - 0.9**20), abs=1e-4)
    assert roc_auc_score(loans["accepts"] == "yes", net.predict_proba(loans)[:, 1]) > 0.8
    assert "nothing but the rows that it is given" in " ".join(str(result).split())


def test_xgboost_stops_early_on_its_own_rows(loans, tmp_path):
    def fit(rows, seed):
        from xgboost import XGBClassifier

        x, y = rows.drop(columns="accepts").select_dtypes("number"), rows["accepts"] == "yes"
        model = XGBClassifier(n_estimators=100, max_depth=2, early_stopping_rounds=2, learning_rate=0.5, n_jobs=1)
        model.fit(x[100:], y[100:], eval_set=[(x[:100], y[:100])], verbose=False)

        class Served:
            booster = None

            def predict_proba(self, rows):
                return self.booster.predict_proba(rows[list(x.columns)])

        served = Served()
        served.booster = model
        return served

    result = jaxcpi.protect(loans, label="accepts", secret="accepts=yes", train=fit, **FEW)
    report = result.to_dict()
    assert report["undefended"]["secrets"][0]["statement"] and report["passes"]
    assert result.estimator.booster.best_iteration < 90


@pytest.mark.parametrize("how", ["closure", "file"])
def test_a_scaler_from_the_whole_table_is_caught(loans, tmp_path, how):
    scaler = StandardScaler().fit(encoded(loans))
    joblib.dump(scaler, tmp_path / "scaler")
    found = (lambda: scaler) if how == "closure" else lambda: joblib.load(tmp_path / "scaler")

    def fit(rows, seed):
        own = found()
        return Scaled(own, LogisticRegression().fit(own.transform(encoded(rows)), rows["accepts"]))

    with pytest.raises(jaxcpi.InputError, match=r"No proof holds.*(fitted before|in the whole table)"):
        jaxcpi.protect(loans, **ASKED, train=fit, **FEW)


def test_an_error_in_the_code_comes_with_its_own_traceback_after_one_fit(loans, tmp_path, capsys):
    loans[:2000].to_csv(tmp_path / "loans.csv", index=False)
    (tmp_path / "faulty.py").write_text("def fit(rows, seed):\n    print('called')\n    return rows['salary']\n")
    flags = ["--label", "accepts", "--secret", "arrears=yes", "--train", f"{tmp_path}/faulty.py:fit"]
    assert main(["audit", str(tmp_path / "loans.csv"), *flags]) == 2
    shown = capsys.readouterr()
    assert 'faulty.py", line 3, in fit' in shown.err and "KeyError: 'salary'" in shown.err
    assert "trainers" not in shown.err and (shown.out + shown.err).count("called\n") <= 1


@pytest.mark.parametrize(
    ("train", "message"),
    [
        ("absent.py:fit", "Cannot read absent.py"),
        ("fit", "takes FILE.py:NAME"),
        (lambda rows, seed: None, "returned a NoneType"),
        (3, "takes a function"),
    ],
)
def test_what_cannot_train_is_refused(loans, train, message):
    with pytest.raises(jaxcpi.InputError, match=message):
        jaxcpi.audit(loans[:2000], **ASKED, train=train)


CODE = """
from sklearn.tree import DecisionTreeClassifier
from sklearn.compose import make_column_transformer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

def fit(rows, seed):
    columns = make_column_transformer((OneHotEncoder(), ["arrears"]), ("passthrough", ["income", "savings"]))
    return make_pipeline(columns, DecisionTreeClassifier(max_depth=3, random_state=0)).fit(rows, rows.accepts)
"""


def test_compare_tries_the_defenses_that_change_rows_or_answers(loans, tmp_path):
    (tmp_path / "small_tree.py").write_text(CODE)
    found = jaxcpi.compare(
        loans, **ASKED, train=f"{tmp_path}/small_tree.py:fit", defenses=["equalize", "dp-sgd"], **FEW
    )
    report = found.to_dict()
    assert report["recommended"]["defense"] == "equalize" and {each["defense"] for each in report["skipped"]} == {
        "dp-sgd"
    }


@pytest.mark.slow
def test_a_dask_cluster_gives_the_same_result_and_gets_the_table_once(loans, tmp_path, monkeypatch):
    distributed = pytest.importorskip("distributed")
    (tmp_path / "small_tree.py").write_text(CODE)
    asked = ASKED | FEW | {"train": f"{tmp_path}/small_tree.py:fit", "victims": 192}
    sent, scatter = [], distributed.Client.scatter

    def counted(self, data, *arguments, **options):
        sent.extend(each for each in (data if isinstance(data, list) else [data]) if isinstance(each, pd.DataFrame))
        return scatter(self, data, *arguments, **options)

    monkeypatch.setattr(distributed.Client, "scatter", counted)
    local = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with (
        distributed.LocalCluster(**local) as cluster,
        distributed.Client(cluster) as client,
        joblib.parallel_config("dask"),
        distributed.get_task_stream(client) as stream,
    ):
        there = jaxcpi.audit(loans, **asked).to_dict()
    assert len(stream.data) >= 24 and 1 <= sum(len(frame) == len(loans) for frame in sent) <= 3
    assert json.dumps(there["leak"]) == json.dumps(jaxcpi.audit(loans, **asked).to_dict()["leak"])

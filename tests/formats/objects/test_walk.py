"""What the walk finds in fitted objects, against the objects' own attributes and the training rows."""

import threading

import numpy as np
import pandas as pd
import pytest
from catboost import CatBoostClassifier
from lightgbm import LGBMClassifier
from sklearn.compose import make_column_transformer
from sklearn.ensemble import BaggingClassifier, HistGradientBoostingClassifier, RandomForestClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.tree import DecisionTreeClassifier
from xgboost import XGBClassifier

from jaxcpi.formats.forest.figures import Focus
from jaxcpi.formats.objects.walk import stored_in


def in_words(value, *arguments):
    return {place.words: number for place, number in stored_in(value, *arguments).numbers.items()}


def test_a_number_keeps_its_name_where_a_category_is_absent(loans):
    def fitted(rows):
        one_hot = make_column_transformer((OneHotEncoder(sparse_output=False), ["channel", "arrears"]))
        return make_pipeline(one_hot, StandardScaler(), LogisticRegression()).fit(rows, rows.accepts)

    for rows in (loans[:500], loans[loans.channel != "branch"][:500]):
        assert in_words(fitted(rows))["the scaler's mean of arrears_yes"] == pytest.approx(
            (rows.arrears == "yes").mean()
        )


class Hoard:
    def __init__(self, **parts):
        vars(self).update(parts)


def test_numbers_are_found_wherever_python_keeps_them():
    held = 0.125
    hoard = Hoard(
        nested=[{"a": (Hoard(x=0.5),)}],
        text="rate: 0.375",
        series=pd.Series({"yes": 0.625}),
        function=lambda: held,
        records=np.array([(0.75, 1)], [("p", float), ("n", int)]),
    )
    hoard.itself = hoard
    stored = stored_in(hoard)
    assert {0.5, 0.375, 0.625, 0.125, 0.75} <= set(stored.numbers.values()) and not stored.unread


def test_the_order_of_categories_is_a_number_too():
    assert in_words(Hoard(order=["yes", "no"])) != in_words(Hoard(order=["no", "yes"]))


def test_what_cannot_be_read_is_named():
    assert stored_in(Hoard(blob=b"\x01", lock=threading.Lock())).unread == [
        "the Hoard's blob",
        "the Hoard's lock, a lock",
    ]


@pytest.mark.parametrize(
    ("estimator", "coded"),
    [
        (LGBMClassifier(n_estimators=20, verbose=-1), True),
        (XGBClassifier(n_estimators=1, enable_categorical=True), True),
        (XGBClassifier(n_estimators=1), False),
        (HistGradientBoostingClassifier(max_iter=20), True),
        (DecisionTreeClassifier(max_depth=6), False),
        (RandomForestClassifier(10, bootstrap=False, random_state=0), False),
        (BaggingClassifier(n_estimators=10, max_features=0.7, bootstrap=False, random_state=0), False),
        (CatBoostClassifier(20, verbose=0, allow_writing_files=False), False),
        (CatBoostClassifier(20, grow_policy="Depthwise", verbose=0, allow_writing_files=False), False),
    ],
)
def test_the_bounds_from_node_counts_hold_the_true_shares_and_are_tight_for_a_strong_input(loans, estimator, coded):
    rows = loans[:3000].astype(dict.fromkeys(["channel", "region", "arrears"], "category"))
    y = ((rows.accepts == "yes") ^ (rows.arrears == "yes")) | (rows.channel == "web")
    x = rows.drop(columns="accepts") if coded else pd.get_dummies(rows.drop(columns="accepts"), prefix_sep="=") * 1.0
    numbers = stored_in(estimator.fit(x, y * 1), list(x), len(x), Focus({"age": [50.5]}, ["arrears", "age"])).numbers
    found = {(place.attribute, place.entry): number for place, number in numbers.items()}
    truths = {
        f"{name}={value}": (rows[name] == value).mean()
        for name in ("channel", "arrears")
        for value in rows[name].unique()
    }
    for name, truth in (truths | {"age>50.5": (rows.age > 50.5).mean()}).items():
        assert found["lower bound on the share", name] - 1e-6 <= truth <= found["upper bound on the share", name] + 1e-6
    for name in ("arrears=yes", "age>50.5"):
        low, high = (found[f"{end} bound on the share", name] for end in ("lower", "upper"))
        assert low - 1e-6 <= found["share in all trees together", name] <= high + 1e-6
    assert ("share in all trees together", "channel=web") not in found
    assert found["upper bound on the share", "channel=web"] - found["lower bound on the share", "channel=web"] < 0.01


def test_a_text_with_more_numbers_than_are_read_is_named():
    stored = stored_in(Hoard(short="0.5 " * 1000, long="0.5 " * 1001, ids=[f"c{-n}" for n in range(1001)]))
    assert stored.unread == ["the Hoard's long, a long text", "the Hoard's ids, a long list of texts"]

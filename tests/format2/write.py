"""Wrote this folder with release 609b1ef. The files must never be written anew."""

import lightgbm
import numpy as np
from sklearn.naive_bayes import GaussianNB
from sklearn.tree import DecisionTreeClassifier
from xgboost import XGBClassifier

import jaxcpi
from jaxcpi.data.synthetic import loan_book

OPTIONS = {"label": "accepts", "secret": "arrears=yes", "between": (0.3, 0.7), "quick": True}
SIZES = {"shadows": 16, "selection": 16, "victims": 24}

if __name__ == "__main__":
    import joblib

    table = loan_book(np.random.default_rng(0), 1200)[["age", "income", "arrears", "accepts"]]
    table.to_csv("table.csv", index=False)
    x, y = table.drop(columns="accepts").astype({"arrears": "category"}), table.accepts
    lightgbm.LGBMClassifier(n_estimators=3, num_leaves=4, verbose=-1).fit(x, y).booster_.save_model("old.txt")
    jaxcpi.protect("table.csv", model="old.txt", seed=7, out="file", **OPTIONS, **SIZES)
    jaxcpi.protect("table.csv", hidden=(), epochs=2, rows=64, seed=7, out="network", **OPTIONS, **SIZES)
    encoded = jaxcpi.protect("table.csv", estimator=GaussianNB(), seed=7, out="estimator", **OPTIONS, **SIZES)
    jaxcpi.protect("table.csv", estimator=DecisionTreeClassifier(max_depth=3), seed=7, out="tree", **OPTIONS, **SIZES)
    picked = jaxcpi.protect("table.csv", model="old.txt", seed=7, **OPTIONS, **SIZES)
    numbered = jaxcpi.protect("table.csv", estimator=XGBClassifier(n_estimators=2), seed=7, **OPTIONS, **SIZES)
    for name, result in {"encoded": encoded, "picked": picked, "numbered": numbered}.items():
        joblib.dump(result.estimator, f"{name}.joblib")
        np.save(f"{name}.npy", result.estimator.predict_proba(table[:5]))
    joblib.dump(picked, "result.joblib")

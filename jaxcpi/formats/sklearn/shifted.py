"""A wrapper that shifts any model's log-odds. Pickles carry its code, so it imports nothing from jaxcpi."""

from typing import Any

import numpy as np

# These would answer without the shift, or make scikit-learn take the wrapper for the model inside it.
_NOT_PASSED_ON = ("_", "predict", "decision_function", "staged_", "score", "get_params", "set_params", "steps")


class ShiftedModel:
    """A fitted model with ``shift`` added to each class's log-probability, or to a regression's predictions."""

    def __init__(self, model: Any, shift: np.ndarray) -> None:
        self.model, self.shift = model, shift

    def fit(self, x: Any, y: Any) -> None:
        raise TypeError("This model is calibrated to a public rate, and cannot be fitted again.")

    def __getattr__(self, name: str) -> Any:
        """The model's own attributes, such as ``feature_importances_``."""
        if name.startswith(_NOT_PASSED_ON) or name == "estimator_" or "model" not in vars(self):
            raise AttributeError(name)
        return getattr(self.model, name)

    def __sklearn_is_fitted__(self) -> bool:
        return True

    def __sklearn_tags__(self) -> Any:
        from sklearn.base import BaseEstimator

        return getattr(self.model, "__sklearn_tags__", BaseEstimator().__sklearn_tags__)()

    def predict(self, x: Any) -> np.ndarray:
        return np.asarray(self.model.predict(x)) + self.shift[0]  # type: ignore[no-any-return]


class ShiftedClassifier(ShiftedModel):
    def __init__(self, model: Any, shift: np.ndarray, classes: np.ndarray) -> None:
        super().__init__(model, shift)
        self.classes_ = classes

    def predict_proba(self, x: Any) -> np.ndarray:
        given = self.model.predict_proba(x)
        given = np.asarray(given.detach().cpu() if hasattr(given, "detach") else given, float).reshape(len(x), -1)
        if given.shape[1] == 1:
            given = np.hstack([1 - given, given])
        moved = given * np.exp(self.shift)
        return moved / moved.sum(axis=1, keepdims=True)  # type: ignore[no-any-return]

    def predict(self, x: Any) -> np.ndarray:
        return self.classes_[self.predict_proba(x).argmax(axis=1)]  # type: ignore[no-any-return]

import pytest
from sklearn.base import BaseEstimator

from jaxcpi.data.groups import Question
from jaxcpi.data.loading import load_dataset
from jaxcpi.trainers.input_forms import input_forms_for


class Off(BaseEstimator):
    def __init__(self, enable_categorical=False):
        self.enable_categorical = enable_categorical


class On(BaseEstimator):
    def __init__(self, enable_categorical=True):
        self.enable_categorical = enable_categorical


class Inherited(On):
    def __init__(self, **settings):
        super().__init__(**settings)


@pytest.mark.parametrize(
    ("estimator", "marked", "raw"),
    [
        (Off(), True, False),
        (Off(True), True, True),
        (On(), True, True),
        (On(), False, False),
        (Inherited(), False, False),
    ],
)
def test_categories_that_are_on_by_default_count_only_where_the_frame_marks_some(loans, estimator, marked, raw):
    frame = loans.astype(dict.fromkeys(["channel", "region", "arrears"], "category" if marked else "str"))
    dataset = load_dataset(frame, Question(secrets=("arrears=yes",), label="accepts"), None)
    assert input_forms_for(estimator, dataset)[0].bare == raw

"""What every registered file format must do. Its samples are the files in ``written/`` that carry its name."""

import shutil

import numpy as np
import pytest
from scipy.special import expit

import jaxcpi
from jaxcpi.errors import InputError
from jaxcpi.formats.registry import FORMATS, NATIVE_FILES, kind_of, native_format
from tests.formats.truth import figures, true_value, wrong
from tests.formats.written.write import FOLDER, NUMBERS, rows

X, LABELS = rows()
X_NUMBERS, Y = X[NUMBERS].fillna(0), LABELS["binary"]
RETRAINABLE = [name for name, each in FORMATS.items() if each.retraining]
# These libraries were given the missing values as they are. The others' samples were trained with zeros for them.
TABLES = {"lightgbm": X, "catboost": X, "xgboost": X[NUMBERS]}


def sample(name):
    """The binary classifier that the newest version of the format's library wrote."""
    samples = sorted(FOLDER.glob(f"{name}-*-binary.*")) or sorted(FOLDER.glob(f"*.{name}"))
    assert samples, f"Add a file such as {name}-1.0-binary.EXTENSION to {FOLDER}."
    return samples[-1]


@pytest.mark.parametrize("name", FORMATS)
def test_one_format_alone_recognizes_the_sample_whatever_its_name(tmp_path, name):
    path = shutil.copy(sample(name), tmp_path / "model.bin")
    head = path.read_bytes()[:4096]
    assert [key for key, each in FORMATS.items() if each.recognize(head, path)] == [name]
    assert kind_of(path) == FORMATS[name].name == name


@pytest.mark.parametrize("name", FORMATS)
def test_scan_states_figures_and_all_are_true(name):
    report, table = jaxcpi.scan(sample(name)), TABLES.get(name, X_NUMBERS)
    assert report["kind"] == name and report["leaks"]
    assert any(true_value(statement, table, Y) is not None for statement in report["statements"])
    assert wrong(report, table, Y) == []


@pytest.mark.parametrize("name", FORMATS)
def test_cleaning_removes_figures_and_leaves_the_original_alone(tmp_path, name):
    path = shutil.copy(sample(name), tmp_path / "model")
    before = jaxcpi.scan(path, clean=tmp_path / "cleaned")
    after = jaxcpi.scan(tmp_path / "cleaned")
    assert path.read_bytes() == sample(name).read_bytes()
    assert after["kind"] == name and after["rows"] is None
    assert before["cleaned"]["removed"] and before["cleaned"]["remains"]
    assert before["cleaned"]["statements"] == after["statements"]
    assert figures(after) < figures(before)
    assert {each["figure"] for each in after["statements"] if each["certainty"] == "exact"} <= {"categories"}


@pytest.mark.parametrize("name", FORMATS)
@pytest.mark.parametrize("kept", [0.1, 0.5])
def test_a_file_that_is_cut_short_is_refused_and_nothing_is_written(tmp_path, name, kept):
    data = sample(name).read_bytes()
    (path := tmp_path / "model").write_bytes(data[: int(kept * len(data))])
    with pytest.raises(InputError, match="model"):
        jaxcpi.scan(path, clean=tmp_path / "cleaned")
    assert list(tmp_path.iterdir()) == [path]


def test_no_two_formats_write_the_same_file():
    assert len(set(NATIVE_FILES)) == len(NATIVE_FILES) == len(RETRAINABLE)


def run_usage(retraining, table):
    """The probability of the second class, from the code that the model card shows, which may give log-odds instead."""
    names = {"rows": table}
    exec(retraining.usage, names)
    answers = np.reshape(names["answers"], (len(table), -1))[:, -1]
    return expit(answers) if (answers < 0).any() else answers


@pytest.mark.parametrize("name", RETRAINABLE)
def test_a_retrained_model_is_written_in_the_same_format_and_predicts_the_same(tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    retraining, table = FORMATS[name].retraining, TABLES.get(name, X_NUMBERS)
    old = retraining.read_settings(sample(name))
    assert not old.regression and old.inputs == table.shape[1]
    model = old.estimator().fit(table, Y)
    assert native_format(model) is FORMATS[name]

    retraining.write(model, path := tmp_path / retraining.file_name)
    new = retraining.read_settings(path)
    assert (kind_of(path), new.estimator_class, new.names) == (name, old.estimator_class, list(table))
    expected = model.predict_proba(table)[:, 1]
    assert np.ptp(expected) > 0.01
    np.testing.assert_allclose(run_usage(retraining, table), expected, atol=1e-6)

    jaxcpi.scan(path.rename(tmp_path / "uncleaned"), clean=path)
    np.testing.assert_allclose(run_usage(retraining, table), expected, atol=1e-6)

"""The convex trainer's models are scikit-learn's, however they were reached."""

import threading

import jax
import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LogisticRegression, Ridge

import jaxcpi
from jaxcpi import InputError
from jaxcpi.attacks.statements import stored_numbers
from jaxcpi.attacks.views import view_name
from jaxcpi.data.groups import Question
from jaxcpi.data.loading import load_dataset
from jaxcpi.fleet.mesh import default_mesh, join, select
from jaxcpi.fleet.recipe import Defense
from jaxcpi.fleet.runtime import Runtime
from jaxcpi.fleet.train import member_rows
from jaxcpi.study.audit.observe import observe
from jaxcpi.study.audit.plan import plan_of
from jaxcpi.study.session.defense_choice import choose
from jaxcpi.study.session.settings import StudySettings
from jaxcpi.trainers import convex
from jaxcpi.trainers.fitting import lined_up
from jaxcpi.trainers.trainer import TrainingSet

ROWS = 3000
GENERATOR = np.random.default_rng(0)
FRAME = pd.DataFrame(
    {
        "income": GENERATOR.lognormal(size=ROWS),
        "age": GENERATOR.normal(40, 10, ROWS),
        "region": GENERATOR.choice(list("abcd"), ROWS, p=[0.6, 0.3, 0.09, 0.01]),
        "arrears": np.where(GENERATOR.random(ROWS) < 0.45, "yes", "no"),
    }
)
SCORE = FRAME.eval("income / 2 - (age - 40) / 10 + (region == 'b') - (arrears == 'yes')") + GENERATOR.logistic(
    size=ROWS
)
LABELS = {
    "two classes": np.where(SCORE > 1, "yes", "no"),
    "three classes": np.array(["low", "middle", "high"])[np.digitize(SCORE, [-1, 1.5])],
    "regression": 5000 + 300 * SCORE,
    "a rare class": np.where(np.arange(ROWS) % 250 == 0, "rare", np.where(SCORE > 1, "yes", "no")),
}


def study(labels, rows=600):
    dataset = load_dataset(FRAME.assign(y=LABELS[labels]), Question(secrets=("arrears=yes",), label="y"), None)
    return plan_of(dataset, StudySettings(seed=0, estimator="logistic", rows=rows))


def drawn(job, members):
    return zip(*map(np.asarray, jax.jit(jax.vmap(member_rows, (None, 0)))(job, members)), strict=True)


def exact(x, labels):
    """By another solver than the trainer's own refit."""
    model = Ridge(solver="svd") if labels.dtype.kind == "f" else LogisticRegression(tol=1e-12, max_iter=10_000)
    return model.fit(x.astype(float), labels)


def weights_of(model):
    return np.column_stack([np.atleast_2d(model.coef_), np.atleast_1d(model.intercept_)])


def assert_optimal(plan, job, members, found):
    truth = np.stack([weights_of(exact(plan.dataset.x[index], labels)) for index, labels in drawn(job, members)])
    assert (np.abs(found.weights - truth) < 0.1 * truth.std(axis=0) + 1e-4).all()


@pytest.mark.parametrize(
    ("labels", "rows", "defense"),
    [
        ("two classes", 600, "none"),
        ("three classes", 600, "noisy-label"),
        ("regression", 600, "equalize"),
        # So few of the pool's rows that each model copies its own.
        pytest.param("two classes", 80, "none", marks=pytest.mark.slow),
    ],
)
def test_trained_and_stepped_models_are_at_the_optimum_of_their_own_rows(labels, rows, defense):
    plan = study(labels, rows)
    job, members = plan.fleet_plan("shadows", plan.build(Runtime(), choose(defense)).defense, 24, twins=False)
    found = join(plan.trainer.optima(job, members, select(members, slice(3)), default_mesh()))
    assert_optimal(plan, job, members, found)
    assert not found.refitted.any()
    nearest = np.abs(members.rates - members.rates[:3].T).argmin(axis=1)
    assert found.reference.tolist() == [-1] * 3 + nearest[3:].tolist()


def test_the_steps_are_compiled_once_and_beside_the_references():
    plan, threads = study("two classes", 500), []
    job, members = plan.fleet_plan("shadows", Defense(), 8, twins=False)

    def listen(event, seconds, **details):
        if "backend_compile" in event and "step_members" in details["fun_name"]:
            threads.append(threading.current_thread())

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        join(plan.trainer.optima(job, members, select(members, slice(2)), default_mesh()))
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert len(threads) == 1 and threads[0] is not threading.current_thread()


def test_a_model_whose_steps_fall_short_is_refitted_and_counted(monkeypatch):
    plan, stepper = study("two classes"), convex.Stepper
    monkeypatch.setattr(convex, "Stepper", lambda *given: stepper(*given[:3], 1e6, given[4]))
    job, members = plan.fleet_plan("shadows", Defense(), 24, twins=False)
    found = join(plan.trainer.optima(job, members, select(members, slice(3)), default_mesh()))
    assert found.refitted.tolist() == [False] * 3 + [True] * 21 and (found.reference == -1).all()
    assert_optimal(plan, job, members, found)


@pytest.mark.slow
def test_a_draw_that_lacks_a_class_answers_as_scikit_learn_does():
    plan = study("a rare class", 200)
    job, members = plan.fleet_plan("shadows", Defense(), 16, twins=False)
    found = join(plan.trainer.optima(job, members, select(members, slice(3)), default_mesh()))
    layer, x, lacking = convex.params_of(found.weights, plan.dataset)["layer0"], plan.dataset.x, []
    for kernel, bias, (index, labels) in zip(layer["kernel"], layer["bias"], drawn(job, members), strict=True):
        model, answers = exact(x[index], labels), np.asarray(jax.nn.softmax(x[:200] @ kernel + bias))
        np.testing.assert_allclose(answers[:, model.classes_], model.predict_proba(x[:200]), atol=0.05)
        lacking.append(len(model.classes_) < 3)
    assert found.refitted.tolist() == lacking and 0 < sum(lacking) < 16
    assert observe(plan, Runtime(), "shadows", plan.build(Runtime(), choose("none")), 16).refitted > 0


@pytest.mark.parametrize("labels", ["two classes", pytest.param("three classes", marks=pytest.mark.slow), "regression"])
def test_an_audit_reads_the_numbers_that_the_release_of_the_same_rows_stores(labels):
    plan = study(labels)
    built, trainer = plan.build(Runtime(), choose("none")), plan.trainer
    victims, (job, members) = (
        observe(plan, Runtime(), "victims", built, 16),
        plan.fleet_plan("victims", built.defense, 16),
    )
    numbers = victims.views[0][view_name(stored_numbers)]
    places = {trainer.release_info.place(column): column for column in range(numbers.shape[1] - 256)}
    releases = [
        trainer.release(TrainingSet(plan.dataset, *own, job.recipe, job.defense, None)) for own in drawn(job, members)
    ]
    assert all(set(release.numbers) == set(places) for release in releases)
    truth = np.stack([lined_up(release.numbers, places) for release in releases])
    assert (np.abs(numbers - truth) <= 0.1 * truth.std(axis=0) + 1e-5 * np.abs(truth).max()).all()
    answers = releases[2].answers(plan.dataset.x[plan.test_rows])
    if target := plan.dataset.target:
        answers = jax.nn.softmax(np.column_stack([0 * answers, (answers - target.mean) / target.scale]))
    np.testing.assert_allclose(victims.test_answers[1], answers, atol=0.005)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"estimator": "random-forest"}, "only a fleet of --estimator logistic"),
        ({"estimator": "logistic", "references": 2, "approximation": jaxcpi.Approximation()}, "only --references"),
        ({"estimator": "logistic", "defense": "gaussian-noise"}, "use equalize"),
    ],
)
def test_what_a_convex_fleet_cannot_be_is_refused(tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        jaxcpi.shadows(FRAME.assign(y=SCORE > 1), label="y", secret="arrears=yes", count=4, out=tmp_path, **options)


def test_a_model_too_wide_for_its_hessian_is_audited_as_any_estimator(monkeypatch):
    monkeypatch.setattr(convex, "MOST_CURVATURE", 10)
    trainer = study("two classes").trainer
    assert not isinstance(trainer, convex.ConvexTrainer) and trainer.settings["estimator"] == "logistic"

"""``jaxcpi.extract`` against oracles that count. Tests share shapes, so that few programs are compiled."""

import doctest

import flax.linen as nn
import jax
import numpy as np
import pandas as pd
import pytest
from scipy.ndimage import gaussian_filter
from sklearn.linear_model import LogisticRegression

from jaxcpi.api import extract as api
from jaxcpi.api.extract import Answers, Extraction, OracleError, extract
from jaxcpi.errors import InputError
from jaxcpi.extraction import samplers
from jaxcpi.extraction.run import Extractor, QueryPool, extract_many
from jaxcpi.models.mlp import logistic

KEY = jax.random.key(0)
WEIGHTS = np.random.default_rng(1).normal(size=(5, 3))
POOL, TEST = np.random.default_rng(2).normal(size=(2, 600, 5))


def truth(x):
    return (np.asarray(x) @ WEIGHTS).argmax(1)


class Counting:
    def __init__(self, answer=truth, fail_at=None, failure=None):
        self.seen, self.calls = [], 0
        self._answer, self._fail_at, self._failure = answer, fail_at, failure

    def __call__(self, x):
        self.calls += 1
        self.seen += [tuple(np.ravel(row)) for row in np.asarray(x)]
        if self.calls == self._fail_at:
            raise self._failure
        return self._answer(x)


def run(oracle, pool=POOL, key=KEY, **options):
    return extract(key, oracle, pool, **{"classes": 3, "budget": 120} | options)


@pytest.mark.parametrize("strategy", samplers.SAMPLERS)
def test_the_budget_is_spent_exactly_and_no_row_is_asked_twice(strategy):
    oracle = Counting()
    replica, info = run(oracle, np.tile(POOL, (3, 1)), strategy=strategy)
    assert len(oracle.seen) == len(set(oracle.seen)) == info.queries == 120
    assert set(oracle.seen) <= set(map(tuple, POOL))
    assert (replica.predict(TEST) == truth(TEST)).mean() > 0.85


def test_validation_counts_against_the_budget_and_trains_nothing():
    def lying(x):
        return (truth(x) + (oracle.calls == 2)) % 3

    oracle = Counting(lying)
    replica, info = run(oracle, validation=40)
    assert len(oracle.seen) == len(set(oracle.seen)) == 120 and sum(info.answers.held_out) == 40
    honest, honest_info = run(truth, validation=40)
    np.testing.assert_array_equal(replica.logits(TEST), honest.logits(TEST))
    assert info.agreement < 0.15 and honest_info.agreement > 0.85


def test_a_small_pool_ends_the_run_early_with_a_warning():
    oracle, pool = Counting(), np.vstack([POOL[:28], POOL[:28], np.zeros((1, 5)), -np.zeros((1, 5))])
    with pytest.warns(UserWarning, match="ran out of distinct rows after 29 of 120"):
        _, info = run(oracle, pool, validation=24, strategy="random")
    assert len(oracle.seen) == len(set(oracle.seen)) == 29 and sum(info.answers.held_out) == 6


def test_a_budget_of_one_is_kept_and_few_classes_get_a_warning():
    oracle = Counting()
    with pytest.warns(UserWarning, match="few classes: 1 of 3"):
        run(oracle, budget=1)
    assert len(oracle.seen) == 1


def test_a_sampler_that_repeats_a_row_never_reaches_the_oracle():
    oracle = Counting()
    with pytest.raises(RuntimeError, match="Refusing"):
        run(oracle, strategy=lambda key, now: jax.numpy.zeros(now.width, int))
    assert oracle.calls == 1


def test_a_failing_oracle_loses_no_answer_and_a_second_call_goes_on():
    oracle = Counting(fail_at=4, failure=TimeoutError("too slow"))
    with pytest.raises(OracleError, match="TimeoutError: too slow") as caught:
        run(oracle, strategy="entropy")
    kept = caught.value.answers
    assert [tuple(row) for row in kept.rows] == oracle.seen
    paid = [label for label in kept.labels if label >= 0]
    assert 30 < len(paid) < len(kept) and paid == truth(kept.rows[: len(paid)]).tolist()
    run(oracle, answers=kept, strategy="entropy")
    assert len(oracle.seen) == len(set(oracle.seen)) == 120


def test_an_interrupt_leaves_the_answers_with_the_caller():
    kept = Answers()
    with pytest.raises(KeyboardInterrupt):
        run(Counting(fail_at=2, failure=KeyboardInterrupt()), answers=kept)
    assert kept.labels[:30] == truth(kept.rows[:30]).tolist()
    for change, message in [
        ({"pool": POOL.astype(np.float32)}, "another shape or type"),
        ({"classes": [2, 1, 0]}, "other classes"),
        ({"budget": 10}, "over the budget"),
    ]:
        with pytest.raises(InputError, match=message):
            run(truth, answers=kept, **change)


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        (lambda x: x @ WEIGHTS, r"shape \[30, 3\].*argmax"),
        (lambda x: truth(x)[1:], r"shape \[29\]"),
        (lambda x: None, r"shape \[\]"),
        (lambda x: truth(x) + 1, "answered 3, which is not one of the 3 classes"),
        (lambda x: np.full(len(x), np.nan), "answered nan"),
        (lambda x: np.full(len(x), 0.5), "answered 0.5"),
        (lambda x: ["cat"] * len(x), "answered 'cat'"),
        (lambda x: [{}] * len(x), "answered {}"),
    ],
)
def test_an_impossible_answer_is_named(answer, message):
    with pytest.raises(OracleError, match=message):
        run(answer)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"budget": 0}, "budget must be"),
        ({"budget": 12.5}, "budget must be"),
        ({"budget": 10**9}, "budget must be"),
        ({"validation": 120}, "validation must be"),
        ({"classes": 1}, "classes must be"),
        ({"classes": None}, "how many classes"),
        ({"classes": ["a", "a"]}, "distinct"),
        ({"classes": ["a", 1]}, "all numbers or all texts"),
        ({"strategy": "marick"}, "Did you mean 'marich'"),
        ({"replica": "forest"}, "no replica 'forest'"),
        ({"replica": "cnn"}, "needs images"),
        ({"replica": nn.Dense(7)}, "3 logits per row"),
        ({"settings": Extraction(prepare=True)}, "looks like a table"),
        ({"key": 0}, "jax.random.key"),
        ({"pool": POOL[:0]}, "no rows"),
        ({"pool": POOL[0]}, "must have the shape"),
        ({"pool": POOL * np.nan}, "missing, infinite"),
        ({"pool": [["a"]]}, "array of numbers"),
        ({"pool": "rows.csv"}, "not a path"),
    ],
)
def test_bad_input_is_refused_before_the_first_query(options, message):
    oracle = Counting()
    with pytest.raises(InputError, match=message):
        run(oracle, **options)
    assert not oracle.calls


def test_the_key_alone_decides_the_queries_even_if_the_oracle_spoils_its_input():
    def spoiling(x):
        labels = truth(x)
        x[:] = 0
        return labels

    first, again, other = Counting(), Counting(spoiling), Counting()
    run(first), run(again, key=jax.random.PRNGKey(0)), run(other, key=jax.random.key(1))
    assert first.seen == again.seen != other.seen


def test_all_rounds_share_one_compiled_sampler():
    traces = []

    def counted(key, now):
        traces.append(now.width)
        return samplers.random(key, now)

    _, info = run(truth, strategy=counted)
    assert len(traces) == 1 and len(info.rounds) == 15


def test_the_logistic_fit_reaches_the_optimum_that_scikit_learn_finds():
    replica, info = run(lambda x: truth(x + np.sin(50 * x)), strategy="random")
    x = np.column_stack([replica.basis(np.array(info.answers.rows)), np.ones(120)])
    reference = LogisticRegression(C=1 / Extraction().l2, fit_intercept=False, tol=1e-8, max_iter=1000)
    expected = reference.fit(x, info.answers.labels).predict_proba(x)
    np.testing.assert_allclose(replica.predict_proba(np.array(info.answers.rows)), expected, atol=5e-3)


def test_runs_under_vmap_ask_what_they_would_ask_alone():
    keys, oracles, alone = jax.random.split(KEY), [Counting(), Counting()], Counting()
    attacker = Extractor(classes=(0, 1, 2), budget=120, sampler=samplers.random, module=logistic(3))
    together = extract_many(keys, oracles, QueryPool(POOL, 120), attacker)
    replica, _ = run(alone, key=keys[1], strategy="random")
    assert oracles[0].seen != oracles[1].seen == alone.seen
    np.testing.assert_allclose(together[1][0].predict_proba(TEST), replica.predict_proba(TEST), atol=0.01)


def test_any_flax_module_can_copy_what_a_line_cannot():
    def ring(x):
        return (np.abs(x[:, 0]) > 0.7).astype(int)

    module = nn.Sequential([nn.Dense(32), nn.relu, nn.Dense(2)])
    replica, _ = run(ring, classes=2, replica=module, strategy="margin")
    assert (replica.predict(TEST) == ring(TEST)).mean() > 0.85


def test_a_function_of_frames_gets_the_frames_own_rows_and_names_its_classes():
    names, seen = np.array(["ant", "bee", "cow"]), []
    pool, test = (pd.DataFrame(x, columns=list("abcde"), index=np.arange(600)[::-1]) for x in (POOL, TEST))

    def oracle(frame):
        seen.append(frame)
        return names[truth(frame)]

    replica, _ = run(oracle, pool, classes=names)
    asked = pd.concat(seen)
    assert len(asked) == asked.index.nunique() == 120 and asked.equals(pool.loc[asked.index])
    assert (replica.predict(test[list("edcba")]) == names[truth(TEST)]).mean() > 0.9


def test_a_small_pool_of_images_is_enlarged_unless_that_is_forbidden_or_it_is_a_table():
    pool = gaussian_filter(np.random.default_rng(0).normal(size=(40, 10, 10)), (0, 1.5, 1.5))
    own, halves = set(map(tuple, pool.reshape(40, -1))), lambda x: x[:, :5].mean((1, 2)) > x[:, 5:].mean((1, 2))
    free, bound = Counting(halves), Counting(halves)
    run(free, pool, classes=2, strategy="random")
    assert len(set(free.seen)) == 120
    with pytest.warns(UserWarning, match="ran out"):
        run(bound, pool, classes=2, strategy="random", settings=Extraction(prepare=False))
    assert set(bound.seen) == own
    frame = Counting(lambda rows: halves(rows.to_numpy().reshape(-1, 10, 10)))
    with pytest.warns(UserWarning, match="ran out"):
        run(frame, pd.DataFrame(pool.reshape(40, -1)).add_prefix("pixel"), classes=2, strategy="random")
    assert set(frame.seen) == own


def test_the_docstrings_example_runs():
    assert doctest.testmod(api) == (0, 3)


@pytest.mark.slow
def test_mnist_is_copied_from_cifar_better_than_by_random_queries(public_data):
    with np.load(public_data / "mnist.npz") as mnist, np.load(public_data / "cifar10_12k.npz") as cifar:
        x, test = (mnist[name][:10_000].reshape(-1, 784) / np.float32(255) for name in ("x_train", "x_test"))
        target, labels = LogisticRegression(C=0.05).fit(x, mnist["y_train"][:10_000]), mnist["y_test"]
        pool = (cifar["x_train"][:, 2:30, 2:30].mean(-1, dtype=np.float32) / 255).reshape(-1, 784)
    accuracy = {}
    for strategy in ("marich", "random"):
        oracle = Counting(target.predict)
        replica, info = extract(KEY, oracle, pool, classes=10, budget=1420, strategy=strategy)
        assert info.prepared and len(oracle.seen) == len(set(oracle.seen)) == 1420
        assert pool.min() <= np.min(oracle.seen) and np.max(oracle.seen) <= pool.max()
        accuracy[strategy] = (replica.predict(test) == labels).mean()
    assert accuracy["marich"] >= max(0.85, accuracy["random"] + 0.02)


@pytest.mark.slow
def test_a_well_trained_target_is_copied_from_standardized_photographs(public_data):
    with np.load(public_data / "mnist.npz") as mnist, np.load(public_data / "cifar10_12k.npz") as cifar:
        x, test = (mnist[name].reshape(-1, 784) / np.float32(255) for name in ("x_train", "x_test"))
        target, labels = LogisticRegression(max_iter=200).fit(x, mnist["y_train"]), mnist["y_test"]
        pool = cifar["x_train"][:, 2:30, 2:30].mean(-1, dtype=np.float32).reshape(-1, 784)
    oracle, pool = Counting(target.predict), (pool - pool.mean()) / pool.std()
    replica, _ = extract(KEY, oracle, pool, classes=10, budget=1420)
    assert len(oracle.seen) == len(set(oracle.seen)) == 1420
    assert pool.min() <= np.min(oracle.seen) and np.max(oracle.seen) <= pool.max()
    assert (replica.predict(test) == labels).mean() >= 0.85

"""Customers and weights: how rows are split, drawn and selected, and what the selected rows still tell."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.stats import ks_2samp

import jaxcpi
from jaxcpi.cli.main import main
from jaxcpi.data.groups import Question
from jaxcpi.data.loading import load_dataset
from jaxcpi.data.pools import hold_out, rows_of
from jaxcpi.data.synthetic import credit_book
from jaxcpi.data.weights import public_weights
from jaxcpi.defenses.equalize import PROOF
from jaxcpi.errors import InputError
from jaxcpi.fleet.raked_draw import customer_rows
from jaxcpi.fleet.recipe import NO_DEFENSE
from jaxcpi.fleet.runtime import Runtime
from jaxcpi.fleet.train import member_rows
from jaxcpi.study.audit.plan import plan_of
from jaxcpi.study.session.defense_choice import choose
from jaxcpi.study.session.settings import StudySettings

BOOK = credit_book(np.random.default_rng(0), 20_000)


def dataset_of(frame, between=(0.03, 0.08), secrets=("default=1",), **roles):
    bands = () if between is None else (between,)
    return load_dataset(frame, Question(secrets=secrets, label="default", between=bands, **roles), None)


def select(dataset, seed=0):
    PROOF.check(dataset)
    return PROOF.select(np.random.default_rng(seed), dataset, np.arange(len(dataset.y)), len(dataset.y))


def panel(seed, rate, customers=3000):
    """Customers who default have fewer monthly rows, and only their last one says so."""
    generator = np.random.default_rng(seed)
    defaults = generator.random(customers) < rate
    months = generator.integers(1, np.where(defaults, 5, 9))
    frame = pd.DataFrame({"customer": 10**17 + np.arange(customers), "income": generator.normal(-1.0 * defaults)})
    frame = frame.loc[frame.index.repeat(months)].reset_index(drop=True)
    frame["default"] = (np.repeat(defaults, months) & ~frame.duplicated("customer", keep="last")).astype(int)
    return frame.sample(frac=1, random_state=seed).reset_index(drop=True)


def drawn(plan, defense):
    job, members = plan.fleet_plan("victims", defense, 32, twins=False)
    return np.asarray(jax.jit(jax.vmap(member_rows, (None, 0)))(job, members).index), np.asarray(members.rates[:, 0])


def test_selected_customers_are_whole_and_alike_at_every_rate():
    kept = []
    for seed, rate in enumerate((0.22, 0.48)):
        frame = panel(seed, rate)
        rows = frame.iloc[select(dataset_of(frame, (0.2, 0.5), id="customer"))]
        customers = rows.groupby("customer").agg(months=("default", "size"), default=("default", "max"))
        assert customers["default"].value_counts().to_dict() == {0: 1500, 1: 600}
        assert customers["months"].equals(frame.groupby("customer").size().loc[customers.index])
        kept.append(customers["months"])
    assert ks_2samp(*kept).pvalue > 0.05


def test_no_customer_is_on_both_sides_of_a_split():
    dataset = dataset_of(panel(0, 0.3), (0.2, 0.5), id="customer")
    plan = plan_of(dataset, StudySettings(seed=0))
    halves = [
        rows_of(plan.pools, f"blocks {a} and {a + 2}", dataset.cell, dataset.y, dataset.customers) for a in (0, 1)
    ]
    split = hold_out(np.random.default_rng(0), dataset.cell, dataset.y, 0.2, dataset.customers)
    for parts in (plan.pools, split, (*halves, plan.pools.test, plan.pools.queries, plan.pools.victims)):
        assert sum(len(np.unique(dataset.customers[rows])) for rows in parts) == 3000
        assert sum(map(len, parts)) == len(dataset.y)
    assert dataset.y[split[1]].sum() == pytest.approx(0.2 * dataset.y.sum(), abs=1)


def test_an_audit_draws_whole_customers_and_equalizes_them():
    dataset = dataset_of(panel(0, 0.3, 20_000), (0.2, 0.5), id="customer")
    plan, lengths = (
        plan_of(dataset, StudySettings(seed=0, rows=2000, estimator="decision-tree")),
        np.bincount(dataset.customers),
    )

    def shares_of_customers(index):
        return np.average(dataset.cell[index], axis=1, weights=1 / lengths[dataset.customers[index]])

    index, rates = drawn(plan, NO_DEFENSE)
    assert shares_of_customers(index) == pytest.approx(rates, abs=0.02)
    index = drawn(plan, plan.build(Runtime(), choose("equalize")).defense)[0]
    assert shares_of_customers(index) == pytest.approx(0.2 / 0.7, abs=0.02)
    assert np.isin(index, plan.pools.victims).all()
    present = np.mean([len(np.unique(rows)) / lengths[np.unique(dataset.customers[rows])].sum() for rows in index])
    assert present > 0.97


@pytest.mark.parametrize("count", [9, 14, 20])
def test_filling_a_draw_neither_loses_a_customer_nor_counts_one_twice(count):
    customers = np.repeat(np.arange(5), [1, 6, 1, 5, 1])
    rows = customer_rows(customers)
    index = jax.jit(rows.expand, static_argnums=1)(np.array([0, 1, 7, 8, 13]), count)
    assert customers[np.asarray(index)[np.asarray(rows.is_first(index))]].tolist() == [0, 1, 2, 3, 4]
    assert len(np.unique(index)) == min(count, 14)


def test_customers_are_selected_whole_for_several_secrets():
    frame = panel(0, 0.3, 6000).assign(rich=lambda frame: (frame["income"] > 0).astype(int))
    rows = jaxcpi.equalize(
        frame, secret=["default=1", "rich=1"], between=[(0.2, 0.4), (0.3, 0.5)], id="customer", seed=0
    )
    months = rows.groupby("customer").size()
    assert (len(months), rows["default"].sum()) == (3072, 768)
    assert months.equals(frame.groupby("customer").size().loc[months.index])


def test_a_table_that_repeats_customers_gets_a_warning():
    frame = panel(0, 0.3).rename(columns={"customer": "customer_id"})
    assert "Add --id 'customer_id'" in dataset_of(frame, None).notices[-1]
    assert not any("--id" in notice for notice in dataset_of(frame, None, id="customer_id").notices)
    assert not dataset_of(BOOK.assign(branch_id=np.arange(len(BOOK)) % 90)).notices


def case_control(shift, others=6000):
    book = credit_book(np.random.default_rng(1), 40_000, shift)
    bad, good = book[book["default"] == 1], book[book["default"] == 0]
    return pd.concat([bad.assign(w=1.0), good[:others].assign(w=round(len(good) / others, 4))]), len(bad) / len(book)


@pytest.mark.parametrize(("shift", "others"), [(-0.3, 6000), (0.4, 6000), (0.4, 3700)])
def test_a_case_control_sample_gets_its_size_and_weights_from_the_band(shift, others):
    frame, rate = case_control(shift, others)
    dataset = dataset_of(frame, weight="w")
    assert dataset.groups[0].rate == pytest.approx(rate, abs=1e-5) and "weighted" in dataset.groups[0].figure
    index = select(dataset)
    assert np.bincount(dataset.y[index]).tolist() == [1200, 1200]
    assert np.unique(public_weights(dataset.groups, index)[index]).tolist() == pytest.approx(
        [1, 0.92 / 0.03], rel=1e-12
    )


def test_a_sampling_weight_that_is_not_declared_gets_no_proof():
    with pytest.raises(InputError, match="add --weight 'w'"):
        select(dataset_of(case_control(0)[0], (0.1, 0.4)))
    assert len(select(dataset_of(BOOK.assign(status=BOOK["default"] + 1))))


def test_an_audit_of_a_case_control_sample_draws_at_the_weighted_rate():
    dataset = dataset_of(case_control(0)[0], weight="w")
    plan = plan_of(dataset, StudySettings(seed=0, rows=2000, estimator="decision-tree"))
    index, rates = drawn(plan, NO_DEFENSE)
    assert np.average(dataset.y[index], axis=1, weights=dataset.weights[index]) == pytest.approx(rates, abs=3e-4)
    assert np.ptp(dataset.y[drawn(plan, plan.build(Runtime(), choose("equalize")).defense)[0]].sum(axis=1)) == 0


def test_a_factor_on_one_sides_weights_does_not_reach_the_model():
    base, found = np.random.default_rng(0).choice([1.0, 2.0, 3.0], len(BOOK)), []
    for factor in (1, 1.1):
        dataset = dataset_of(BOOK.assign(w=base * np.where(BOOK["default"], factor, 1)), weight="w")
        found.append(public_weights(dataset.groups, index := select(dataset))[index])
        assert np.average(dataset.y[index], weights=found[-1]) == pytest.approx(0.03 / 0.95, rel=1e-6)
    np.testing.assert_allclose(*found, rtol=2e-7)
    assert np.corrcoef(found[0], base[index])[0, 1] > 0.999


@pytest.mark.parametrize(
    ("weights", "between"), [("1 + 2 * default + card_use", (0.03, 0.2)), ("1 + 19 * default", (0.4, 0.6))]
)
def test_other_weights_that_follow_the_secret_get_no_proof(weights, between):
    with pytest.raises(InputError, match="No proof holds with these weights"):
        select(dataset_of(BOOK.assign(w=BOOK.eval(weights)), between, weight="w"))


@pytest.mark.parametrize(
    ("roles", "message"),
    [
        ({"weight": "region"}, "needs a number in every row"),
        ({"weight": "signed"}, "0 or more"),
        ({"offset": "gappy"}, "has none in 1 of them"),
        ({"id": "gappy"}, "empty in 1 of them"),
        ({"weight": "age", "offset": "age"}, "as --weight and as --offset"),
        ({"id": "default"}, "as --label and as --id"),
    ],
)
def test_a_column_that_cannot_play_its_role_is_named(roles, message):
    frame = BOOK[:500].assign(signed=BOOK["age"] - 40, gappy=BOOK["age"].where(BOOK.index > 0))
    with pytest.raises(InputError, match=message):
        dataset_of(frame, **roles)


@pytest.mark.parametrize("between", [None, (0, 0.08), (0.00005, 0.08)])
def test_a_band_that_leaves_a_class_out_is_refused_with_a_better_one(between):
    with pytest.raises(InputError, match=r"no row with default=1 to train on.*--between 3% 10%"):
        select(dataset_of(BOOK, between))


def test_inspect_shows_the_rows_that_a_band_keeps(tmp_path, capsys):
    BOOK.to_csv(tmp_path / "book.csv", index=False)
    assert main(["inspect", str(tmp_path / "book.csv"), "--secret", "default=1", "--between", "3%", "8%"]) == 0
    text = capsys.readouterr().out
    assert "keeps 19,000 of 20,000 rows" in text and f"default=1: 600 of {BOOK['default'].sum():,} rows" in text
    asked = {"secret": ["default=1", "age<30"], "between": [(0.03, 0.08), (0.1, 0.2)]}
    shown, rows = jaxcpi.inspect(BOOK, **asked)["selection"], jaxcpi.equalize(BOOK, **asked)
    assert (shown["kept"], shown["secrets"][0]["sides"][0]["kept"]) == (len(rows), rows["default"].sum())

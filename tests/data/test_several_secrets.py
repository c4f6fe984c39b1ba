"""Several secrets: the selection by raking, and the tables that an audit draws."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.stats import ks_2samp

import jaxcpi
from jaxcpi.data.balanced_sampling import balanced_sample
from jaxcpi.data.groups import Question
from jaxcpi.data.loading import load_dataset
from jaxcpi.data.synthetic import credit_book
from jaxcpi.errors import InputError
from jaxcpi.fleet.recipe import NO_DEFENSE
from jaxcpi.fleet.runtime import Runtime
from jaxcpi.fleet.train import member_rows
from jaxcpi.study.audit.plan import check_auditable, plan_of
from jaxcpi.study.session.defense_choice import choose
from jaxcpi.study.session.settings import StudySettings

BOOK = credit_book(np.random.default_rng(0), 30_000)
BANDS = {
    "default=1": (0.03, 0.08),
    "region=north": (0.32, 0.38),
    "region=south": (0.27, 0.33),
    "age<30": (0.1, 0.18),
    "channel=broker": (0.17, 0.23),
    "homeowner=yes": (0.41, 0.49),
    "mean(income)": (38_500, 42_500),
    "mean(amount)": (9200, 10_200),
}


def selected(frame, bands, seed=0, **options):
    return jaxcpi.equalize(frame, secret=list(bands), between=list(bands.values()), seed=seed, **options)


def log_odds_ratio(first, second):
    counts = pd.crosstab(first, second).to_numpy()
    return np.log(counts[0, 0] * counts[1, 1] / counts[0, 1] / counts[1, 0]), np.sqrt((1 / counts).sum())


def pairs(seed, first, second, rows=20_000):
    """Two flags with these shares and an odds ratio of 2, by iterative proportional fitting."""
    shares = np.array([[2.0, 1], [1, 1]])
    for _ in range(50):
        shares *= (np.array([1 - first, first]) / shares.sum(axis=1))[:, None]
        shares *= np.array([1 - second, second]) / shares.sum(axis=0)
    generator = np.random.default_rng(seed)
    a, b = np.divmod(generator.choice(4, rows, p=shares.ravel()), 2)
    return pd.DataFrame({"a": a, "b": b, "x": generator.normal(a - 2 * b + a * b)})


def test_a_balanced_sample_keeps_its_probabilities_and_meets_its_totals():
    generator = np.random.default_rng(0)
    flag, values = np.arange(60) < 20, generator.normal(size=60)
    probabilities = np.where(flag, 0.1, 0.45) + np.tile([0.05, -0.05], 30)
    samples = [balanced_sample(generator, probabilities, np.column_stack([flag, values])) for _ in range(400)]
    assert {(len(rows), flag[rows].sum()) for rows in samples} == {(20, 2)}
    assert np.bincount(np.concatenate(samples)) / 400 == pytest.approx(probabilities, abs=0.08)
    assert np.std([values[rows].sum() for rows in samples]) < 1.2


def test_eight_secrets_keep_a_fifth_of_the_rows_and_their_odds_ratios():
    rows = selected(BOOK, BANDS)
    assert len(rows) == int(0.8 * 0.95 * 0.88 * 0.92 * 0.94 * 0.92 * 0.8**2 * len(BOOK)) > len(BOOK) / 5
    assert rows["default"].sum() == round(len(rows) * 0.03 / 0.95)
    assert (rows["region"] == "north").mean() == pytest.approx(0.32 / 0.88, abs=1e-3)
    assert rows["income"].mean() == pytest.approx(40_500, abs=30) and not rows.duplicated().any()
    for flag in ("age < 30", "channel == 'broker'", "homeowner == 'yes'", "region == 'south'"):
        (kept, error), (whole, _) = (log_odds_ratio(each["default"], each.eval(flag)) for each in (rows, BOOK))
        assert abs(kept - whole) < 3 * error


def test_the_corners_of_the_bands_give_the_same_rows():
    bands = {"a=1": (0.1, 0.3), "b=1": (0.4, 0.6)}
    corners = [(0.11, 0.41), (0.11, 0.59), (0.29, 0.41), (0.29, 0.59)]
    first, *others = (selected(pairs(seed, *corner), bands, seed) for seed, corner in enumerate(corners))
    for rows in (first, *others):
        assert (len(rows), rows["a"].sum()) == (10_240, 1280) and abs(rows["b"].sum() - 5120) <= 2
        ratio, error = log_odds_ratio(rows["a"], rows["b"])
        assert abs(ratio - np.log(2)) < 3 * error < np.log(2) / 2
    assert min(ks_2samp(first["x"], rows["x"]).pvalue for rows in others) > 0.01


def test_a_skewed_mean_at_either_end_of_its_band_gives_the_same_rows():
    """A gamma distribution's tilts are gamma distributions of other scales."""
    tables = [
        pairs(n, 0.2, 0.5).assign(pay=np.random.default_rng(n).gamma(2, mean / 2, 20_000))
        for n, mean in ((1, 9.1), (2, 10.9))
    ]
    low, high = (selected(table, {"a=1": (0.1, 0.3), "mean(pay)": (9, 11)}) for table in tables)
    assert len(low) == len(high) and low["pay"].mean() == pytest.approx(high["pay"].mean(), abs=0.01)
    assert ks_2samp(low["pay"], high["pay"]).pvalue > 0.01 > ks_2samp(*(table["pay"] for table in tables)).pvalue
    assert low["pay"].std() == pytest.approx(high["pay"].std(), rel=0.04)


def test_means_within_the_sides_of_another_secret_are_pinned():
    secrets, bands = ["default=1", "mean(score)", "mean(score)"], [(0.03, 0.08), (595, 610), (648, 658)]
    rows = jaxcpi.equalize(BOOK, secret=secrets, within=[None, "default=1", "default=0"], between=bands, seed=0)
    assert rows.groupby("default")["score"].mean().tolist() == pytest.approx([653, 602.5], abs=0.5)
    assert len(rows) == int(0.8 * 0.8 * 0.95 * len(BOOK)) and rows["default"].sum() == round(len(rows) * 3 / 95)


def test_a_share_within_a_public_group_goes_with_other_secrets():
    options = {"within": [None, "homeowner=yes"]}
    rows = selected(BOOK, {"age<30": (0.1, 0.2), "default=1": (0.02, 0.07)}, **options)
    assert rows.loc[rows["homeowner"] == "yes", "default"].mean() == pytest.approx(0.02 / 0.95, abs=5e-4)


@pytest.mark.parametrize(
    ("bands", "message"),
    [
        ({"age<30": (0.12, 0.2), "age<31": (0.1, 0.18)}, "suits all the bands|selected more than once"),
        ({"age<30": (0.12, 0.2), "age<31": (0.15, 0.35)}, "selected more than once.*main cause is age<"),
        ({"region=north": (0.3, 0.6), "region=south": (0.2, 0.5)}, "add up to 100% or more"),
    ],
)
def test_secrets_that_cannot_be_thinned_are_refused(bands, message):
    with pytest.raises(InputError, match=message):
        selected(BOOK, bands)


def test_the_rows_in_two_groups_are_one_secret():
    rows = jaxcpi.equalize(BOOK, secret="age<30 & homeowner=yes", between=(0.02, 0.06), seed=0)
    assert (len(rows), len(rows.query("age < 30 and homeowner == 'yes'"))) == (28_800, 600)


def plan_for(frame, bands, label, rows):
    question = Question(secrets=tuple(bands), between=tuple(bands.values()), label=label)
    return plan_of(load_dataset(frame, question, None), StudySettings(seed=0, rows=rows))


def drawn(plan, defense, models):
    job, members = plan.fleet_plan("victims", defense, models, twins=False)
    return np.asarray(jax.jit(jax.vmap(member_rows, (None, 0)))(job, members).index), np.asarray(members.rates)


@pytest.mark.slow
def test_twelve_secrets_are_drawn_at_their_rates_and_equalized_to_their_anchors():
    more = {"score<600": (0.17, 0.23), "debt_ratio>0.5": (0.08, 0.14), "card_use>0.7": (0.05, 0.11)}
    bands = BANDS | more | {"channel=online": (0.47, 0.53)}
    check_auditable(plan := plan_for(BOOK, bands, "default", 3000))
    groups, widths = plan.dataset.groups, np.ptp(list(bands.values()), axis=1)
    index, rates = drawn(plan, NO_DEFENSE, 24)
    measured = np.array([[group.measure(rows) for group in groups] for rows in index])
    assert (np.abs(measured - rates).mean(axis=0) < 0.06 * widths).all()
    assert np.isin(index, plan.pools.victims).all()
    built = plan.build(Runtime(), choose("equalize"))
    index, rates = drawn(plan, built.defense, 24)
    measured = np.array([[group.measure(rows) for group in groups] for rows in index])
    assert (np.abs(measured.mean(axis=0) - built.details["anchors"]) < 0.06 * widths).all()


def test_an_audits_tables_keep_the_odds_ratio():
    frame = pairs(0, 0.2, 0.5, 40_000).assign(y=lambda frame: frame["x"] > 0)
    index = drawn(plan_for(frame, {"a=1": (0.1, 0.3), "b=1": (0.4, 0.6)}, "y", 2000), NO_DEFENSE, 24)[0]
    ratios = [log_odds_ratio(frame["a"].to_numpy()[rows], frame["b"].to_numpy()[rows])[0] for rows in index]
    assert np.mean(ratios) == pytest.approx(np.log(2), abs=0.15) and 0.06 < np.std(ratios) < 0.2


def test_an_audit_refuses_bands_that_no_table_can_have():
    with pytest.raises(InputError, match="too few rows to stand for one with age<30 at 20%, age<33 at 15%"):
        check_auditable(plan_for(BOOK, {"age<30": (0.1, 0.2), "age<33": (0.15, 0.3)}, "default", 1000))

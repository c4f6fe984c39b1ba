"""The partner's simulated tables, its attacks, and what an audit then says."""

import numpy as np
import pytest
from joblib import parallel_config
from sklearn.dummy import DummyClassifier
from sklearn.neighbors import KNeighborsRegressor
from sklearn.tree import DecisionTreeClassifier

import jaxcpi
from jaxcpi.fleet.runtime import Runtime
from jaxcpi.report.rerun import rerun_text
from jaxcpi.study.partner.attack import attack_secret
from jaxcpi.study.partner.fleets import observe_sets
from jaxcpi.study.partner.poison import flipped_labels, marked_rows, poisons
from jaxcpi.study.partner.rows import known_rows
from jaxcpi.study.partner.training_sets import reference_sets, sets_across_band
from scripts.partner.false_alarms import coin_table
from scripts.partner.setups import partner_only, planned
from scripts.partner.snap import snap_test

OPTIONS = {"label": "accepts", "secret": "arrears=yes", "seed": 0, "shadows": 24, "selection": 16, "victims": 32}
TREE = OPTIONS | {"estimator": "decision-tree"}


@pytest.fixture(autouse=True)
def in_this_process():
    with parallel_config("sequential"):
        yield


@pytest.fixture(scope="module")
def table(loans):
    return loans[:2000]


@pytest.fixture(scope="module")
def equalized(table):
    return planned(table, **TREE, defense="equalize")


def test_under_a_proof_known_rows_are_kept_as_the_binomial_says_and_no_row_repeats(equalized):
    plan, built = equalized
    known = known_rows(plan, built, 0, 200)
    sets = sets_across_band(known, built, "victims", 40)
    rates, kept = sets.members.rates[:, 0], sets.trained_on(known.index)
    assert known.inside.sum() == 100 and sets.index.shape == (40, 1200)
    assert all(len(set(own)) == 1200 and plan.dataset.cell[own].sum() == 600 for own in sets.index)
    for side, chance in ((known.inside, 0.3 / rates), (~known.inside, 0.3 / (1 - rates))):
        gaps = kept[:, side].mean(axis=1) - chance
        assert abs(gaps.mean()) < 0.02 and gaps.std() < 0.06


def test_references_have_the_shared_models_size_and_each_known_row_half_of_the_time(equalized):
    plan, built = equalized
    known = known_rows(plan, built, 0, 100)
    sets = reference_sets(known, built, 16)
    assert all(len(set(own)) == 1200 and plan.dataset.cell[own].sum() == 600 for own in sets.index)
    assert (sets.trained_on(known.index).sum(axis=0) == 8).all()


def test_without_a_proof_shadows_and_victims_share_only_the_poison(table):
    plan, built = planned(table, **TREE, rows=1000)
    poison = flipped_labels(plan, built, 0, 50)
    shadows, victims = (sets_across_band(poison, built, role, 16) for role in ("shadows", "victims"))
    assert set(np.intersect1d(shadows.index, victims.index)) == set(poison.index)
    assert (victims.trained_on(poison.index) == 1).all()
    assert ((shadows.labels != plan.dataset.y[shadows.index]).sum(axis=1) == 50).all()
    assert plan.dataset.cell[shadows.index].mean(axis=1) == pytest.approx(shadows.members.rates[:, 0], abs=0.001)


def test_marks_leave_the_users_table_alone_and_a_boosted_model_counts_them(table):
    lightgbm = pytest.importorskip("lightgbm")
    # The count is exact where no real rows share a leaf with the marks, as in a column that predicts nothing.
    table = table.assign(day=np.arange(len(table)) % 28 + 1)
    before, estimator = table.copy(), lightgbm.LGBMClassifier(n_estimators=10, verbose=-1)
    plan, built = planned(table, **OPTIONS, estimator=estimator, defense="equalize")
    marked = marked_rows(plan, built, 0, 200)
    view = observe_sets(marked, Runtime(), built, sets_across_band(marked, built, "shadows", 8), "models")
    assert marked.column == "day" and table.equals(before) and plan.dataset.table.frame["day"].min() == 1
    kept = view.trained_on[:, marked.inside].sum(axis=1)
    assert np.abs(1200 * view.numbers - kept[:, None]).mean(axis=0).min() < 1.5


def test_where_the_label_is_the_secret_poison_changes_inputs_and_no_label(table):
    plan, built = planned(table, **TREE | {"secret": "accepts=yes"}, defense="equalize")
    ways = list(poisons(plan, built, 0, 60))
    assert [way.attack for way in ways] == ["flipped-labels", "marked-rows"]
    for way in ways:
        assert (way.labels == plan.dataset.y[way.index]).all()
        assert set(np.flatnonzero((way.plan.dataset.x != plan.dataset.x).any(axis=1))) == set(way.index)


def test_a_model_that_ignores_its_rows_tells_the_partner_nothing(table):
    found = partner_only(table, **OPTIONS, estimator=DummyClassifier(), defense="equalize", known_rows=200)
    assert found.verdict != "leaks" and found.membership.auc_interval[0] <= 0.5 <= found.membership.auc_interval[1]
    assert found.exact_error_points < 3 and found.leak.error_points > 7


def test_a_regression_that_memorizes_its_rows_gives_the_partner_all_there_is(table):
    options = OPTIONS | {"label": "income", "estimator": KNeighborsRegressor(1)}
    found = partner_only(table, **options, defense="equalize", known_rows=200)
    assert found.verdict == "leaks" and found.membership.auc > 0.99
    assert found.leak.error_points < found.exact_error_points + 0.3 < 3


def test_each_of_several_secrets_can_be_attacked(table):
    options = TREE | {"secret": ["arrears=yes", "mean(age)"], "between": [(0.3, 0.7), (42, 48)]}
    plan, built = planned(table, **options, defense="equalize", poison=200)
    assert attack_secret(plan, Runtime(), built, 0).leak.auc > 0.8


def test_a_leak_to_the_partner_is_leaks_and_the_share_is_not_stamped_as_proved(table, tmp_path):
    options = OPTIONS | {"estimator": DecisionTreeClassifier(), "quick": True}
    result = jaxcpi.protect(table, **options, defense="equalize", known_rows=300, out=tmp_path / "out")
    report, text = result.to_dict(), " ".join(str(result).split())
    assert (report["verdict"], report["proof"], report["passes"]) == ("leaks", False, False)
    assert report["leak"]["attack"] == "known-rows" and report["membership"]["auc_interval"][0] > 0.6
    assumption = next(each for each in report["assumptions"] if each["name"] == "unknown_rows")
    assert assumption["status"] == "failed" and "17 known rows halve" in assumption["evidence"]
    assert "to a partner who knows 300 of the rows" in text and "does not cover this partner" in text
    assert "Does the model give away single rows?" in result.to_html() and "known_rows=300" in rerun_text(report)
    assert "no guarantee" in (tmp_path / "out/share/MODEL_CARD.md").read_text()


def test_a_partners_test_that_stays_open_hands_nothing_over(table, tmp_path):
    options = OPTIONS | {"estimator": DummyClassifier(), "quick": True}
    result = jaxcpi.protect(table, **options, known_rows=20, out=tmp_path / "out")
    report, text = result.to_dict(), " ".join(str(result).split())
    assert (report["verdict"], report["proof"], report["passes"]) == ("inconclusive", False, False)
    assert report["leak"]["attack"] == "known-rows" and not (tmp_path / "out/share").exists()
    assert text.startswith("Inconclusive: this audit can neither show nor rule out") and "Protected" not in text
    assert "to a partner who knows 20 of the rows" in text and "that partner yet. Run again with `--victims" in text
    assert jaxcpi.audit(table, **options | {"victims": 1024}, defense="equalize", known_rows=20).to_dict()["passes"]


@pytest.mark.parametrize(
    ("options", "message"),
    [({"poison": 1500}, "at most half"), ({"known_rows": 0}, "known.rows"), ({"poison": 10, "id": "id"}, "--id")],
)
def test_what_cannot_be_simulated_is_refused(table, options, message):
    with pytest.raises(jaxcpi.InputError, match=message):
        jaxcpi.audit(table.assign(id=np.arange(len(table)) // 2), **TREE, **options)


def test_snaps_queries_vote_in_either_direction():
    noise = np.random.default_rng(0).normal(size=(4, 500))
    victims = np.stack([noise[0] + 0.2, noise[1] + 0.8])
    assert snap_test(noise, noise + 1, victims).tolist() == [False, True]
    assert snap_test(noise + 1, noise, victims).tolist() == [True, False]


@pytest.mark.slow
@pytest.mark.parametrize("flag", ["known_rows", "poison"])
def test_a_coin_that_no_model_sees_rarely_raises_an_alarm(flag):
    options = TREE | {"secret": "coin=heads", "drop": "coin", "rows": 800, flag: 100}
    verdicts = [partner_only(coin_table(seed), **options | {"seed": seed}).verdict for seed in range(20)]
    assert verdicts.count("leaks") <= 1

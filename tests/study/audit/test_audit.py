"""Whole audits of a small synthetic table."""

import json
from dataclasses import replace

import jax
import numpy as np
import pytest
from jax.tree_util import Partial

import jaxcpi
from jaxcpi.api.options import question_of, settings_of
from jaxcpi.attacks.registry import ATTACKS
from jaxcpi.data.loading import load_dataset
from jaxcpi.data.pools import BLOCKS, ROLES, apart
from jaxcpi.fleet.recipe import NO_DEFENSE
from jaxcpi.fleet.runtime import Runtime
from jaxcpi.fleet.train import member_rows
from jaxcpi.study.audit import run as study
from jaxcpi.study.audit.attacker import AttackerSet, fit_attackers
from jaxcpi.study.audit.plan import plan_of
from jaxcpi.study.audit.stages import stages_for
from jaxcpi.study.session.defense_choice import choose


def deal_frame(frame, options):
    return plan_of(
        load_dataset(frame, question_of(options["label"], options["secret"], options), None), settings_of(options)
    )


def rows_of(plan, role, defense=NO_DEFENSE):
    return np.asarray(jax.jit(jax.vmap(member_rows, (None, 0)))(*plan.fleet_plan(role, defense, 64)).index)


def test_a_leak_is_found_and_the_same_seed_gives_the_same_report(loans, tiny):
    report = jaxcpi.audit(loans, **tiny).to_dict()
    assert report["verdict"] == "leaks"
    assert report["leak"]["error_points"] < report["leak"]["blind_error_points"] == pytest.approx(10, abs=0.2)
    assert {score["attack"] for score in report["attacks"]} == {
        "combination",
        "statements",
        "probes",
        "units",
        "toggle",
    }
    assert report["utility"]["accuracy"] > report["utility"]["majority_accuracy"]
    assert json.loads(json.dumps(report)) == jaxcpi.audit(loans, **tiny).to_dict()
    assert jaxcpi.audit(loans, **tiny | {"seed": 1}).to_dict()["leak"] != report["leak"]


@pytest.mark.slow
def test_a_flag_runs_every_attack(loans, tiny):
    report = jaxcpi.audit(loans, all_attacks=True, **tiny).to_dict()
    assert {score["attack"] for score in report["attacks"]} == {"combination", *ATTACKS} - {"copy", "aligned"}
    assert [report["settings"][name] for name in ROLES] == [tiny[name] for name in ROLES]


def test_a_fleet_shares_no_row_with_its_attackers_the_queries_or_the_test(loans, tiny):
    plan = deal_frame(loans, tiny)
    used = {fleet: set(rows_of(plan, fleet).ravel()) for fleet in BLOCKS}
    asked, test = set(np.ravel(plan.queries[0].source)), set(plan.pools.test)
    assert len(used) == 15 and not asked & test
    for fleet, rows in used.items():
        assert len(others := apart(fleet, used)) == 6
        assert not rows & asked.union(test, *(used[other] for other in others))


@pytest.mark.parametrize("defense", ["unlearn", lambda key, arena: NO_DEFENSE])
def test_a_defense_that_learns_is_scored_only_on_the_rows_that_it_has_seen(loans, tiny, defense):
    assert [stage.score for stage in stages_for(deal_frame(loans, tiny), choose(defense))] == [{"victims": 256}]


@pytest.mark.slow
def test_an_audit_grows_only_while_its_verdict_is_open(loans, tiny):
    sized = {name: value for name, value in tiny.items() if name not in ROLES}
    clear = jaxcpi.audit(loans, **sized).to_dict()
    assert (clear["verdict"], clear["leak"]["victims"]) == ("leaks", 960)
    coin = loans.assign(coin=np.random.default_rng(0).integers(2, size=len(loans)))
    unclear = jaxcpi.audit(coin, **sized | {"secret": "coin=1", "drop": "coin", "tolerance": 0.501}).to_dict()
    assert (unclear["verdict"], unclear["leak"]["victims"]) == ("inconclusive", 2880)


def test_under_equalize_a_victims_rows_do_not_depend_on_its_rate(loans, tiny):
    plan = deal_frame(loans, tiny)
    job, members = plan.fleet_plan("victims", plan.build(Runtime(), choose("equalize")).defense, 64)
    assert job.pool.repeats == 0
    assert set(plan.dataset.cell[rows_of(plan, "victims", job.defense)].sum(axis=1)) == {255}
    assert np.ptp(members.rates) > 0.35


def test_the_attackers_of_a_fleet_do_not_depend_on_it(loans, tiny):
    plan = deal_frame(loans, tiny)
    fleets, none = study.audit_control(plan, Runtime()).fleets, choose("none")
    spoiled = fleets | {"victims": fleets["victims"]._replace(rates=1 - fleets["victims"].rates)}
    before, after = (
        fit_attackers(plan, Runtime(), 0, none, stages_for(plan, none)[0], each, None) for each in (fleets, spoiled)
    )

    def estimates(attacker_sets, fleet):
        own = attacker_sets[fleet]
        return own.reading.estimate(own.score(fleets[fleet].views[0])[True][own.attack])

    np.testing.assert_array_equal(estimates(before, "victims"), estimates(after, "victims"))
    assert not np.array_equal(estimates(before, "shadows"), estimates(after, "shadows"))


def test_a_shift_that_all_victims_share_does_not_change_the_attackers_error(loans, tiny, monkeypatch):
    before, real = jaxcpi.audit(loans, **tiny).to_dict()["leak"], AttackerSet.score

    def shifted(attacker_set, views):
        return jax.tree.map(lambda scores: scores + 100, real(attacker_set, views))

    monkeypatch.setattr(AttackerSet, "score", shifted)
    assert jaxcpi.audit(loans, **tiny).to_dict()["leak"]["error_points"] == pytest.approx(before["error_points"])


@pytest.mark.slow
def test_a_defense_that_only_flips_the_unaware_attackers_answer_still_leaks(loans, tiny):
    """Each model is trained at the rate mirrored in the band's middle, so an attacker who does not know is wrong."""

    def mirror(key, draw, data):
        inside = (data.cell[draw.index] == 1).sum()
        outside, place = len(draw.index) - inside, np.arange(len(draw.index))
        pick = jax.numpy.where(place < inside, place % outside, outside + place % inside)
        return jax.tree.map(lambda column: column[pick], draw)

    report = jaxcpi.audit(loans, defense=jaxcpi.Defense(rows=Partial(mirror)), **tiny).to_dict()
    unaware = next(score for score in report["attacks"] if score["attack"] == "combination" and not score["informed"])
    assert unaware["auc"] < 0.3 and unaware["accuracy"] < 0.4
    assert report["verdict"] == "leaks" and report["leak"]["auc"] > 0.7


@pytest.mark.parametrize("alarms", [1, 2])
def test_an_alarm_against_a_proof_counts_only_if_it_comes_again(loans, tiny, monkeypatch, alarms):
    real, left = study.judge, [alarms]

    def judge(plan, secret, attacker_sets, victims, proof, looks):
        left[0] -= proof
        judged = real(plan, secret, attacker_sets, victims, proof, looks)
        return judged._replace(finding=replace(judged.finding, verdict="leaks" if left[0] >= 0 else "no-leak-found"))

    monkeypatch.setattr(study, "judge", judge)
    report = jaxcpi.audit(loans, defense="equalize", **tiny).to_dict()
    assert report["passes"] == (alarms == 1)
    assert report["secrets"][0]["first_run"]["auc"] != report["leak"]["auc"]
    assert abs(report["leak"]["auc"] - 0.5) < 0.12


@pytest.mark.parametrize("change", [{"drop": "arrears"}, {"secret": "accepts=yes", "drop": "arrears"}])
def test_the_secret_need_not_be_an_input_and_may_be_the_label(loans, tiny, change):
    report = jaxcpi.audit(loans, **tiny | change, access="queries").to_dict()
    assert report["verdict"] == "leaks"
    assert all(ATTACKS[score["attack"]].access == "queries" for score in report["attacks"][1:])


def test_several_secrets_get_a_verdict_each_and_wider_intervals(loans, tiny):
    report = jaxcpi.audit(loans, **tiny | {"secret": ["arrears=yes", "channel=web"]}, access="queries").to_dict()
    assert [finding["secret"] for finding in report["secrets"]] == ["arrears=yes", "channel=web"]
    assert [finding["leak"]["confidence"] for finding in report["secrets"]] == [0.975, 0.975]
    assert report["verdict"] == report["secrets"][0]["verdict"] == "leaks"


def test_three_classes_of_rates_are_told_apart(loans, tiny):
    leak = jaxcpi.audit(loans, **tiny, worlds=(0.1, 0.5, 0.9), access="queries").to_dict()["leak"]
    assert leak["auc"] > 0.9 and leak["accuracy"] > 0.7
    assert leak["blind_error_points"] == pytest.approx(80 / 3, abs=1)

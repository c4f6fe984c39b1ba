"""An audit trains only the models that its answer needs, and a false proof is caught all the same."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import logit
from jax.tree_util import Partial
from sklearn.dummy import DummyClassifier

import jaxcpi
from jaxcpi.api.options import question_of, settings_of
from jaxcpi.data.band import Band, spread_rates
from jaxcpi.data.loading import load_dataset
from jaxcpi.data.pools import ROLES
from jaxcpi.defenses import equalize
from jaxcpi.fleet.draw import Draw
from jaxcpi.fleet.runtime import Runtime
from jaxcpi.study.audit import run
from jaxcpi.study.audit.plan import plan_of
from jaxcpi.study.audit.row_statistics import RowStatistics
from jaxcpi.study.audit.selected_rows import attack_selected_rows
from jaxcpi.study.audit.stages import Purpose, StopOn, stages_for
from jaxcpi.study.protect.shared_model import training_set
from jaxcpi.study.session.defense_choice import FittedDefense, choose
from jaxcpi.trainers.side_by_side import answers_in_turn, held_out_answers
from jaxcpi.verdict.auc import placements
from jaxcpi.verdict.interval import over_pools
from jaxcpi.verdict.sequential import correlation_p_value

BAND = Band(low=0.3, high=0.7, thresholds=(0.5,))


@pytest.fixture(scope="module")
def default_sizes(tiny):
    return {name: value for name, value in tiny.items() if name not in ROLES}


def plan_for(frame, options):
    dataset = load_dataset(frame, question_of(options["label"], options["secret"], options), None)
    return plan_of(dataset, settings_of(options))


def noisy_share(noise):
    """Training code that stores the share of arrears, under noise."""

    def fit(rows, seed):
        model = DummyClassifier().fit([[0], [0]], ["no", "yes"])
        model.score_ = (rows["arrears"] == "yes").mean() + noise * np.random.default_rng(seed).normal()
        return model

    return fit


@pytest.fixture(scope="module")
def own_code():
    return {"label": "accepts", "secret": "arrears=yes", "seed": 0, "rows": 512, "quick": True}


def test_a_clear_leak_ends_an_estimators_audit_early_and_a_faint_one_does_not(loans, own_code):
    clear, faint = (jaxcpi.audit(loans, train=noisy_share(noise), **own_code).to_dict() for noise in (0.03, 0.5))
    assert (clear["verdict"], clear["stopped_early"], clear["leak"]["victims"]) == ("leaks", True, 126)
    low, high = clear["leak"]["auc_interval"]
    generator = np.random.default_rng(0)
    below, above = (generator.normal(generator.uniform(*side, 10**5), 0.03) for side in ((0.3, 0.5), (0.5, 0.7)))
    assert low < (below < above).mean() < high
    assert not faint["stopped_early"] and faint["leak"]["victims"] >= 288


def test_a_defense_without_a_proof_passes_only_against_a_control_of_full_size(loans, own_code, monkeypatch):
    options = own_code | {"train": noisy_share(0.03), "tolerance": 0.7}
    plan, shadows, real = plan_for(loans, options), [], run.fit_attackers

    def fit_attackers(plan, runtime, secret, choice, stage, fleets, control):
        if control is not None:
            shadows.append(len(control["victims"].attackers[True].suspect.rates))
        return real(plan, runtime, secret, choice, stage, fleets, control)

    monkeypatch.setattr(run, "fit_attackers", fit_attackers)
    monkeypatch.setattr(type(plan), "attacks", lambda plan, choice: ("statements",))  # The others are slow to compile.
    control = run.audit_control(plan, Runtime(), Purpose.VERDICT)
    unproved = plan.build(Runtime(), choose(plan.build(Runtime(), choose("equalize")).defense))
    outcome = run.audit_defense(plan, Runtime(), unproved, control)
    assert control.outcome.stopped_early and outcome.verdict != "leaks" and not outcome.stopped_early
    assert shadows[:2] == [2 * 42, 2 * 96]


@pytest.mark.parametrize(("rates_per_pool", "pool_error"), [(8, 0), (21, 0), (21, 0.3), (55, 0.3)])
def test_an_early_look_keeps_its_error_rate_when_pools_have_quirks(rates_per_pool, pool_error):
    """Without a leak, the pools' sampling noise still gives the scores a slope of the size that ``pool_error`` says."""
    generator, p_values = np.random.default_rng(0), []
    for _ in range(2000):
        rates = [spread_rates(generator, [BAND], rates_per_pool)[:, 0] for _ in ROLES]
        slope = generator.normal() * pool_error * 2**0.5 / 0.2
        scores = [slope * each + generator.normal(size=len(each)) for each in rates]
        ranks = np.concatenate([placements(each, each) for each in scores])
        p_values.append(correlation_p_value(np.concatenate(rates), ranks, pool_error))
    assert np.mean(np.less(p_values, 0.025)) <= 0.025 and min(p_values) > 1e-4


def test_a_few_victims_without_a_mistake_do_not_give_a_narrow_interval():
    rates = [np.repeat(np.linspace(0.31, 0.69, 8), 2)] * 3
    found = over_pools(rates, rates, BAND, None)
    assert found.auc == 1 and 0.9 < found.interval(0.95)[0] < 0.99


def test_under_a_proof_the_rows_give_the_verdict_and_few_models_are_trained(loans, default_sizes):
    result = jaxcpi.audit(loans, defense="equalize", **default_sizes)
    report, check = result.to_dict(), result.to_dict()["proof_check"]
    assert (report["verdict"], report["passes"], report["leak"]["attack"]) == ("no-leak-found", True, "selected-rows")
    assert report["leak"]["victims"] == check["tables"] >= 1152 and report["models"]["victims"] == check["models"] == 96
    assert report["leak"]["auc_interval"][1] < 0.6 < check["secrets"][0]["models"]["leak"]["auc_interval"][1]
    assert (report["undefended"]["verdict"], report["undefended"]["stopped_early"]) == ("leaks", True)


def test_victims_buys_the_long_audit_and_the_rows_are_still_attacked(loans, tiny):
    report = jaxcpi.audit(loans, defense="equalize", **tiny).to_dict()
    assert report["leak"]["victims"] == report["proof_check"]["models"] == 256 and report["proof_check"]["tables"]
    assert report["leak"]["attack"] != "selected-rows" and not report["undefended"]["stopped_early"]


def one_row_follows_the_rate(honest, key, draw, data):
    chosen, high = honest(key, draw, data), data.cell[draw.index].mean() > 0.5
    return Draw(*(own.at[0].set(jnp.where(high, source[-1], own[0])) for own, source in zip(chosen, draw, strict=True)))


def labels_follow_the_rate(honest, key, draw, data):
    chosen = honest(key, draw, data)
    flipped = jnp.arange(len(chosen.index)) < 10 * data.cell[draw.index].mean()
    return chosen._replace(labels=jnp.where(flipped, 1 - chosen.labels, chosen.labels))


def first_rows_of_the_table(honest, key, draw, data):
    """The right number of each side, but not at random: the fewer a side has to spare, the later rows it needs."""
    order = jnp.lexsort((draw.index, data.cell[draw.index]))
    return honest(key, Draw(draw.index[order], draw.labels[order]), data)


def repeats_follow_the_rate(honest, key, draw, data):
    """As many repeats at either end of the band, so that no score rises with the rate."""
    chosen = honest(key, draw, data)
    repeated = jnp.arange(len(chosen.index)) < 6000 * (data.cell[draw.index].mean() - 0.5) ** 2
    return Draw(*(jnp.where(repeated, own[0], own) for own in chosen))


@pytest.mark.parametrize(
    "fault",
    [
        one_row_follows_the_rate,
        *(
            pytest.param(fault, marks=pytest.mark.slow)
            for fault in (labels_follow_the_rate, first_rows_of_the_table, repeats_follow_the_rate)
        ),
    ],
)
def test_a_selection_that_depends_on_the_rate_is_caught_without_training(loans, default_sizes, fault):
    plan = plan_for(loans, default_sizes | {"between": (0.3, 0.7)})
    built = plan.build(Runtime(), choose("equalize"))
    faulty = FittedDefense(built.choice, built.defense._replace(rows=Partial(fault, built.defense.rows)))
    (finding,) = attack_selected_rows(plan, Runtime(), faulty).findings
    assert finding.verdict == "leaks" and finding.first_run is not None


def write_the_rate(key, params, draw, rates, data):
    bias = params["layer0"]["bias"].at[5].set(1e-3 * logit(rates[0]))
    return params | {"layer0": params["layer0"] | {"bias": bias}}, None


@pytest.mark.parametrize("hook", [pytest.param("rows", marks=pytest.mark.slow), "harden"])
def test_a_false_proof_fails_the_default_audit(loans, default_sizes, monkeypatch, hook):
    def build(*arguments, honest=equalize.build):
        defense, details = honest(*arguments)
        faults = {"rows": Partial(one_row_follows_the_rate, defense.rows), "harden": Partial(write_the_rate)}
        return defense._replace(**{hook: faults[hook]}), details

    monkeypatch.setattr(equalize, "build", build)
    report = jaxcpi.audit(loans, defense="equalize", **default_sizes).to_dict()
    verdicts = {name: report["proof_check"]["secrets"][0][name]["verdict"] for name in ("rows", "models")}
    assert (report["verdict"], report["passes"]) == ("leaks", False)
    assert [name for name in verdicts if verdicts[name] == "leaks"] == ["rows" if hook == "rows" else "models"]


def test_the_rows_statistics_are_those_of_a_plain_loop(loans, default_sizes):
    dataset = plan_for(loans, default_sizes).dataset
    statistics, index = RowStatistics(dataset, np.random.default_rng(0)), np.array([7, 3, 7, 100, 7, 42])
    labels = np.where(index == 3, 1 - dataset.y[index], dataset.y[index])
    found = dict(zip(statistics.names, statistics([(index, labels), (index + 1, labels)])[0], strict=True))
    inside, accepts = (loans[name].to_numpy()[index] == "yes" for name in ("arrears", "accepts"))
    assert found["mean of arrears=yes times accepts=yes"] == pytest.approx((inside & accepts).mean())
    assert found[f"mean of {dataset.encoder.input_names[0]}"] == pytest.approx(dataset.x[index, 0].mean(), abs=1e-6)
    assert (found["number of different rows"], found["most repeats of a row"]) == (4, 3)
    assert found["share of changed labels"] == pytest.approx(1 / 6)


def test_a_threshold_near_the_edge_of_the_band_gets_models_on_both_sides(loans, own_code):
    options = own_code | {"estimator": DummyClassifier(), "between": (0.3, 0.7), "quick": False}
    middle, edge = (
        stages_for(plan_for(loans, options | {"thresholds": (cut,)}), choose("equalize"), Purpose.PROOF)[0]
        for cut in (0.5, 0.32)
    )
    assert middle.stop_on is edge.stop_on is StopOn.NO_ALARM
    assert (middle.score["victims"], edge.score["victims"]) == (8, 64)


@pytest.mark.parametrize(("quick", "looks", "standard"), [(False, [110, 178], 320), (True, [110], 256)])
def test_a_network_has_early_looks_only_beside_a_proof(loans, own_code, quick, looks, standard):
    plan = plan_for(loans, own_code | {"quick": quick})
    *early, usual, _ = stages_for(plan, choose("none"), Purpose.PROOF)
    assert [(stage.score["victims"], stage.stop_on) for stage in early] == [(n, StopOn.CLEAR_LEAK) for n in looks]
    assert (usual.score["victims"], usual.stop_on) == (standard, StopOn.VERDICT)
    assert {stage.stop_on for stage in stages_for(plan, choose("none"), Purpose.VERDICT)} == {StopOn.VERDICT}


@pytest.mark.parametrize("estimator", ["lightgbm", "logistic"])
def test_fits_side_by_side_answer_as_the_releases_do(loans, own_code, estimator):
    plan = plan_for(loans[:2000], own_code | {"estimator": estimator})
    built, held_out = plan.build(Runtime(), choose("equalize")), np.arange(1500, 2000)
    fits = [(training_set(plan, built, np.arange(1500), f"twin {number}"), held_out) for number in range(2)]
    found, wanted = (np.stack(list(way(plan.trainer, fits))) for way in (held_out_answers, answers_in_turn))
    np.testing.assert_allclose(found, wanted, atol=1e-6)
    assert np.abs(found[0] - found[1]).max() > 0.01

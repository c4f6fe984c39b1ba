"""An audit fills an accelerator. No accelerator is used: its programs are lowered, or run on a CPU in its place."""

import json
import os
import re
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
import pytest
from jax.sharding import AbstractMesh, AxisType, NamedSharding
from jax.sharding import PartitionSpec as P
from jax.tree_util import Partial

import jaxcpi
from jaxcpi.api.options import question_of, settings_of
from jaxcpi.attacks import ridge
from jaxcpi.data.loading import load_dataset
from jaxcpi.fleet import backend
from jaxcpi.fleet import mesh as meshes
from jaxcpi.fleet.influence.convex_fleet import References, Stepper, fit_references
from jaxcpi.fleet.mesh import AXIS, count, default_mesh, join, select
from jaxcpi.fleet.recipe import NO_DEFENSE, Defense
from jaxcpi.fleet.runtime import Runtime
from jaxcpi.jobs.checkpoints import Checkpoints
from jaxcpi.study.audit.observe import observe_all
from jaxcpi.study.audit.plan import plan_of
from jaxcpi.study.audit.stages import stages_for
from jaxcpi.study.session.defense_choice import choose

TRAFFIC = r"all_reduce|all_gather|all_to_all|reduce_scatter|collective_|callback|stablehlo\.(send|recv|infeed|outfeed)"


def plan_for(frame, options):
    question = question_of(options["label"], options["secret"], options)
    return plan_of(load_dataset(frame, question, None), settings_of(options))


def pretend(monkeypatch, platform, memory=16 << 30):
    monkeypatch.setattr(backend, "describe_device", lambda mesh: (platform, memory))


class DryRun:
    """Stands in for the devices. It records each launch and each transfer to the host, and answers with zeros."""

    def __init__(self, monkeypatch, devices, lower_for=None):
        self.mesh = AbstractMesh((devices,), (AXIS,), axis_types=(AxisType.Auto,))
        self.launches, self.transfers, self._lower_for, self._sharded = [], 0, lower_for, meshes.sharded
        download = meshes._download

        def counting(*arguments):
            self.transfers += 1
            return download(*arguments)

        monkeypatch.setattr(meshes, "_download", counting)
        monkeypatch.setattr(meshes, "sharded", lambda *program: lambda *arguments: self._launch(program, *arguments))
        monkeypatch.setattr(meshes, "_place", lambda tree, sharding: tree)
        monkeypatch.setattr(meshes, "_replicated", lambda result, mesh: result)
        monkeypatch.setattr(meshes, "_taking", lambda mesh: select)

    def _launch(self, program, shared, chunk):
        def abstract(tree, spec):
            types, sharding = jax.tree.map(jax.typeof, tree), NamedSharding(self.mesh, spec)
            return jax.tree.map(lambda each: jax.ShapeDtypeStruct(each.shape, each.dtype, sharding=sharding), types)

        self.launches.append((program[0].__name__, count(chunk)))
        traced = self._sharded(*program).trace(abstract(shared, P()), abstract(chunk, P(AXIS)))
        if self._lower_for is not None:
            assert not re.search(TRAFFIC, traced.lower(lowering_platforms=(self._lower_for,)).as_text())
        return jax.tree.map(lambda each: np.zeros(each.shape, each.dtype), traced.out_info)

    def stages(self, plan):
        """For each stage of the undefended audit: its new models, its chunks of training, and its transfers."""
        runtime, fleets = Runtime(mesh=self.mesh), {}
        built = plan.build(runtime, choose("none"))
        for stage in stages_for(plan, built.choice):
            self.launches, self.transfers, before = [], 0, sum(len(fleet.rates) for fleet in fleets.values())
            fleets = observe_all(plan, runtime, built, {role: stage.models(role) for role in stage.fit}, 0, fleets, {})
            new = sum(len(fleet.rates) for fleet in fleets.values()) - before
            yield new, [models for name, models in self.launches if name.startswith("train")], self.transfers


@pytest.fixture(scope="module")
def default_plan(loans):
    return plan_for(loans, {"label": "accepts", "secret": "arrears=yes", "seed": 0})


@pytest.mark.parametrize(("platform", "lower_for", "devices"), [("gpu", "cuda", 1), ("tpu", "tpu", 64)])
def test_each_stage_of_the_default_audit_is_one_chunk(default_plan, monkeypatch, platform, lower_for, devices):
    pretend(monkeypatch, platform)
    stages = list(DryRun(monkeypatch, devices, lower_for).stages(default_plan))
    assert [new for new, _, _ in stages] == [15 * 96, 15 * 192]
    assert [chunks for _, chunks, _ in stages] == [[-(-new // devices) * devices] for new, _, _ in stages]
    # The stored numbers and the other views, and in the first stage the answers on the test rows.
    assert [transfers for _, _, transfers in stages] == [3, 2]


def test_a_stage_that_memory_cannot_hold_is_cut_into_equal_chunks(default_plan, monkeypatch):
    pretend(monkeypatch, "gpu", 1 << 30)
    assert next(DryRun(monkeypatch, 1).stages(default_plan))[1] == [480] * 3


def shrink(key, params, draw, rates, data):
    noise = jax.random.uniform(key) + data.x[draw.index[0], 0]
    return jax.tree.map(lambda leaf: leaf * (1 + noise / 10), params), {"noise": noise}


def blur(key, answers):
    return jax.nn.softmax(answers + jax.random.normal(key, answers.shape) / 10)


@pytest.fixture(scope="module")
def small(loans, tiny):
    """Three small fleets that are hardened and answer with noise, and what a CPU makes of them."""
    plan = plan_for(loans, tiny | {"access": "queries", "epochs": 2})
    built = replace(
        plan.build(Runtime(), choose("none")), defense=Defense(harden=Partial(shrink), answers=Partial(blur))
    )

    def run(store=None, victims=34):
        runtime = Runtime() if store is None else Runtime(store=store)
        return observe_all(plan, runtime, built, {"shadows": 34, "selection": 6, "victims": victims}, 0, {}, {})

    return run, run()


def assert_same_fleets(ours, theirs):
    for role, fleet in theirs.items():
        for name in ("rates", "views", "test_answers", "history"):
            pairs = (jax.tree.leaves(getattr(each, name)) for each in (ours[role], fleet))
            for one, other in zip(*pairs, strict=True):
                # The copy attack trains on the answers, which amplifies their rounding.
                np.testing.assert_allclose(one, other, atol=0.01)


@pytest.mark.slow
def test_an_accelerators_way_gives_the_same_views_and_leaves_the_weights_on_the_devices(small, monkeypatch):
    pretend(monkeypatch, "gpu")
    downloaded, download = [], meshes._download
    monkeypatch.setattr(
        meshes, "_download", lambda tree, n: downloaded.append(str(jax.tree.structure(tree))) or download(tree, n)
    )
    assert_same_fleets(small[0](), small[1])
    assert downloaded and not [each for each in downloaded if "kernel" in each]


def test_fleets_that_train_as_one_keep_their_own_checkpoints(small, monkeypatch, tmp_path):
    told = []

    def resumed(**sizes):
        store = Checkpoints(tmp_path, {}, lambda text, *_: told.append(text))
        fleets = small[0](store, **sizes)
        store.saver.flush()
        return fleets

    resumed(victims=32)
    pretend(monkeypatch, "gpu")
    assert_same_fleets(resumed(), small[1])
    assert sorted(text.split(" models")[0] for text in told) == sorted(
        2 * ["Found 34 of 34", "Found 6 of 6", "Found 32 of 34"]
    )


def test_convex_models_reach_the_same_optima_without_continuous_batching(loans, tiny, monkeypatch):
    job, members = plan_for(loans, tiny).fleet_plan("shadows", NO_DEFENSE, 6, twins=False)
    found, inverse = fit_references(job, select(members, slice(1)), 1, default_mesh())

    def optima():
        stepper = Stepper(job, members, 1, 0.02, default_mesh())
        return join(stepper.stream(References(found.weights, inverse), np.zeros(6, np.int32)))

    expected = optima()
    pretend(monkeypatch, "gpu")
    ours = optima()
    assert (ours.distance <= 0.02).all()
    np.testing.assert_allclose(ours.weights, expected.weights, atol=2e-3)


@pytest.mark.slow
def test_an_accelerators_way_gives_the_report_of_a_cpu_and_fits_large_attacks_there(loans, tiny, monkeypatch):
    expected, fitted, fit = jaxcpi.audit(loans, **tiny).to_dict(), [], ridge._fit_one
    pretend(monkeypatch, "gpu")
    monkeypatch.setattr(backend, "_LARGE_FIT", 0)
    monkeypatch.setattr(ridge, "_fit_one", lambda *arguments: fitted.append(1) or fit(*arguments))
    report = jaxcpi.audit(loans, **tiny).to_dict()
    assert fitted and report["verdict"] == expected["verdict"]
    assert [each["auc"] for each in report["attacks"]] == pytest.approx(
        [each["auc"] for each in expected["attacks"]], abs=0.01
    )


@pytest.mark.slow
def test_eight_cpu_devices_give_the_verdict_of_one(loans, tiny_flags, tmp_path):
    loans.to_csv(tmp_path / "loans.csv", index=False)

    def audit(devices):
        environment = {"JAX_NUM_CPU_DEVICES": str(devices), "JAX_PLATFORMS": "cpu"}
        line = [sys.executable, "-m", "jaxcpi", "audit", str(tmp_path / "loans.csv"), *tiny_flags, "--json"]
        done = subprocess.run(line, env=os.environ | environment, cwd=Path(__file__).parents[3], capture_output=True)
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout)

    one, eight = audit(1), audit(8)
    assert one["verdict"] == eight["verdict"] == "leaks"
    assert eight["leak"]["auc_interval"] == pytest.approx(one["leak"]["auc_interval"], abs=0.005)

"""The large programs lower for accelerators. That does not show that they run there."""

import re

import jax
import numpy as np
import pytest
from jax.sharding import AbstractMesh, AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

from jaxcpi.data.groups import Question
from jaxcpi.data.loading import load_dataset
from jaxcpi.fleet.backend import Backend
from jaxcpi.fleet.influence.approximate import Approximation, Batching, approximate_members
from jaxcpi.fleet.influence.convex_fleet import InfluenceJob, References, convex_job, fit_members, step_members
from jaxcpi.fleet.influence.perturb import Change, columns_of
from jaxcpi.fleet.mesh import AXIS, select, sharded
from jaxcpi.fleet.recipe import NO_DEFENSE, Count
from jaxcpi.fleet.runtime import Runtime
from jaxcpi.fleet.train import harden_members, train_members, visiting_order
from jaxcpi.study.audit.plan import plan_of
from jaxcpi.study.session.defense_choice import choose
from jaxcpi.study.session.settings import StudySettings

MESH = AbstractMesh((64,), (AXIS,), axis_types=(AxisType.Auto,))
MODELS = 128
TRAFFIC = r"all_reduce|all_gather|all_to_all|reduce_scatter|collective_|callback|stablehlo\.(send|recv|infeed|outfeed)"


def lower(function, shared, chunk, platform):
    def abstract(tree, spec):
        sharding = NamedSharding(MESH, spec)
        return jax.tree.map(
            lambda x: jax.ShapeDtypeStruct(jax.typeof(x).shape, jax.typeof(x).dtype, sharding=sharding), tree
        )

    program = jax.export.export(sharded(function, MESH, platform), platforms=[platform])
    return program(abstract(shared, P()), abstract(chunk, P(AXIS)))


@pytest.fixture(scope="module")
def programs(loans):
    dataset = load_dataset(loans, Question(secrets=("arrears=yes",), label="accepts"), None)
    plan = plan_of(dataset, StudySettings(seed=0, rows=512, epochs=8, hidden=(8,), learning_rate=0.01, quick=True))
    job, members = plan.fleet_plan("shadows", NO_DEFENSE, 384)
    members = select(members, slice(MODELS))
    shapes = jax.eval_shape(plan.recipe.model.init, job.key, dataset.x[:1])["params"]
    params = jax.tree.map(lambda leaf: np.zeros((MODELS, *leaf.shape), np.float32), shapes)
    changes = Change(np.zeros((MODELS, 4), np.int32), *np.zeros((2, MODELS, 4), bool))
    dshare = plan.build(
        Runtime(), choose("dshare", changes={"form": "paper", "shadows": 128, "approximate": False})
    ).defense
    fitting, inputs = convex_job(job, 1, 100), dataset.x.shape[1] + 1
    references = References(np.zeros((3, 1, inputs), np.float32), np.zeros((3, 1, inputs, inputs), np.float32))
    return {
        "convex fit": (fit_members, fitting, members),
        "convex steps": (step_members, InfluenceJob(fitting, references, np.float32(1), None), (members, members.draw)),
        "training": (train_members, (job, visiting_order(job)), members),
        "solve": (
            approximate_members,
            (job, Approximation(method="paper"), columns_of(dataset), Batching(Count(4), Count(4), Count(2))),
            (members, params, changes),
        ),
        "race": (harden_members, job._replace(defense=dshare), (members, params)),
    }


@pytest.mark.parametrize("platform", ["tpu", "cuda"])
@pytest.mark.parametrize("name", ["training", "solve", "race", "convex fit", "convex steps"])
def test_a_program_lowers_for_64_devices_that_never_talk_to_each_other_or_to_the_host(programs, name, platform):
    exported = lower(*programs[name], platform)
    text = exported.mlir_module()
    assert (exported.platforms, exported.nr_devices) == ((platform,), 64)
    assert "stablehlo.while" in text
    assert not re.search(TRAFFIC, text)
    if name in ("solve", "convex fit", "convex steps"):
        products = re.findall(r"stablehlo\.dot_general.*", text)
        assert products
        assert all("precision = [HIGHEST, HIGHEST]" in product for product in products)


@pytest.mark.parametrize(("name", "workarounds"), [("training", "optimization_barrier"), ("convex fit", "while")])
def test_only_a_cpu_gets_the_workarounds_for_a_cpu(programs, name, workarounds):
    cpu, tpu = (lower(*programs[name], each).mlir_module().count(f"stablehlo.{workarounds}") for each in ("cpu", "tpu"))
    assert tpu < cpu


def test_traffic_would_be_noticed():
    exported = lower(lambda _, chunk: jax.lax.psum(chunk, AXIS), (), np.zeros(MODELS, np.float32), "tpu")
    assert re.search(TRAFFIC, exported.mlir_module())


@pytest.mark.parametrize(("gigabytes", "models"), [(1, 256), (4, 1024), (80, 4096)])
def test_a_chunk_takes_at_most_a_quarter_of_an_accelerators_memory(gigabytes, models):
    assert Backend("gpu", memory=gigabytes << 30).models_per_device(1 << 19, 1 << 19) == models

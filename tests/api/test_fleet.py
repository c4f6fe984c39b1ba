import json
import shutil

import flax.linen as nn
import jax
import numpy as np
import pandas as pd
import pytest
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from safetensors.numpy import load_file
from scipy.stats import spearmanr

import jaxcpi
from jaxcpi import InputError
from jaxcpi.formats.flax import orbax_arrays
from jaxcpi.formats.flax.fleet import Fleet, load_fleet
from jaxcpi.models.cnn import CNN
from jaxcpi.study.shadows.attack import fit_attack

SHORT = {"count": 4, "rows": 32, "epochs": 1, "seed": 0}


class Gated(nn.Module):
    width: int = 3

    @nn.compact
    def __call__(self, x):
        return nn.Dense(2, name="out.put")(nn.Dense(self.width)(x)) * self.param("gate", nn.initializers.ones, ())


@pytest.fixture(scope="module")
def folder(loans, tmp_path_factory):
    out = tmp_path_factory.mktemp("fleet")
    sizes = {"rows": 512, "epochs": 8, "hidden": (8,), "learning_rate": 0.01}
    jaxcpi.shadows(loans, label="accepts", secret="arrears=yes", count=512, seed=0, out=out, **sizes)
    return out


@pytest.mark.parametrize(("shape", "models", "each"), [((2,), 6, 3), ((1, 2), 6, 3), ((2,), 5, 5), ((1,), 6, 6)])
def test_part_of_a_fleet_loads_onto_any_mesh(folder, shape, models, each):
    mesh = Mesh(np.array(jax.devices()[: np.prod(shape)]).reshape(shape), ("a", "b")[: len(shape)])
    part = load_fleet(folder)[100:][7 : 7 + models]
    kernel = part.params(mesh)["layer0"]["kernel"]
    np.testing.assert_array_equal(kernel, load_file(folder / "weights.safetensors")["layer0.kernel"][107:][:models])
    assert [len(shard.data) for shard in kernel.addressable_shards] == [each] * mesh.size
    np.testing.assert_array_equal(part.rates(), np.loadtxt(folder / "models.csv", skiprows=1)[107:][:models])


@pytest.mark.parametrize("devices", [1, 2])
def test_plain_orbax_restores_a_saved_fleet_onto_any_mesh(folder, tmp_path, monkeypatch, devices):
    import orbax.checkpoint as ocp

    monkeypatch.setattr(orbax_arrays, "_BLOCK_BYTES", 2000)
    part = load_fleet(folder)[100:122]
    part.save(tmp_path / "saved")
    sharding = NamedSharding(Mesh(np.array(jax.devices()[:devices]), ("any",)), PartitionSpec("any"))
    target = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=sharding), part.params())
    for restore in (ocp.StandardCheckpointer().restore, ocp.v1.load):
        restored = restore(tmp_path / "saved", target)
        assert restored["layer0"]["kernel"].sharding == sharding
        jax.tree.map(np.testing.assert_array_equal, restored, part.params())


@pytest.mark.parametrize("where", ["disk", "bucket"])
def test_a_saved_fleet_loads_and_predicts_and_is_never_overwritten(folder, loans, tmp_path, request, where):
    out = f"{request.getfixturevalue('bucket')}/saved" if where == "bucket" else tmp_path
    part = load_fleet(folder)[100:122]
    part.save(out)
    saved = load_fleet(out)
    assert (len(saved), saved.model, saved.classes) == (22, part.model, part.classes)
    for ours, theirs in ((saved, part), (saved[3:9], part[3:9]), (saved[9:3], part[9:3])):
        jax.tree.map(np.testing.assert_array_equal, (ours.params(), ours.rates()), (theirs.params(), theirs.rates()))
    np.testing.assert_allclose(jaxcpi.predict(out, loans[:3]), jaxcpi.predict(folder, loans[:3])[100:122], atol=1e-5)
    with pytest.raises(InputError, match="already exists"):
        part.save(out)


def test_a_saved_slice_still_tells_brief_models_from_near_copies(folder, tmp_path):
    copy = shutil.copytree(folder, tmp_path / "fleet")
    references = np.array([-1, -1, 2, 0, 4, 1, *[-1] * 506])
    pd.read_csv(copy / "models.csv").assign(reference=references).to_csv(copy / "models.csv", index=False)
    load_fleet(copy)[1:6].save(tmp_path / "saved")
    assert load_fleet(tmp_path / "saved").references().tolist() == [-1, 1, 511, 3, 0]


@pytest.mark.parametrize("lost", ["_METADATA", "manifest.ocdbt", "ocdbt.process_0/d/*"])
def test_a_damaged_checkpoint_is_named(folder, tmp_path, lost):
    load_fleet(folder)[:64].save(tmp_path)
    for path in tmp_path.glob(lost):
        path.write_bytes(b"cut")
    with pytest.raises(InputError, match="is damaged"):
        load_fleet(tmp_path).params()


def test_a_loaded_model_answers_as_predict_does(folder, loans):
    fleet = load_fleet(folder)[-2:]
    logits = jax.vmap(lambda params: fleet.model.apply({"params": params}, fleet.transform(loans[:5])))(fleet.params())
    np.testing.assert_allclose(jax.nn.softmax(logits), jaxcpi.predict(folder, loans[:5])[-2:], atol=1e-5)


def test_an_attack_is_fitted_a_block_at_a_time_on_every_shadow(folder, loans, monkeypatch):
    fleet, params, read = load_fleet(folder), Fleet.params, []
    monkeypatch.setattr(Fleet, "params", lambda self: read.append(self.rates()) or params(self))
    attack = fit_attack(fleet[:383], loans, secret="arrears=yes", seed=0, block=128)
    assert max(map(len, read)) <= 128
    assert set(np.concatenate(read)) == set(fleet[:383].rates())
    victims = fleet[383:]
    scores = attack.score(victims)
    assert spearmanr(scores, victims.rates()).statistic > 0.5
    np.testing.assert_allclose(attack.score(victims[:3].params()), scores[:3], atol=1e-5)


def test_a_users_module_is_stored_and_comes_back_only_with_its_own_code(loans, tmp_path):
    options = {"label": "accepts", "secret": "arrears=yes", "out": tmp_path, **SHORT}
    jaxcpi.shadows(loans, model=Gated(), **options)
    before = load_file(tmp_path / "weights.safetensors")
    assert set(before) == {"Dense_0.kernel", "Dense_0.bias", "gate", "out.put.kernel", "out.put.bias"}
    told = []
    jaxcpi.shadows(loans, model=Gated(), **options, progress=lambda text, *_: told.append(text))
    assert any(text.startswith("Found 4 of 4") for text in told)
    params = load_fleet(tmp_path, model=Gated()).params()
    np.testing.assert_array_equal(params["out.put"]["kernel"], before["out.put.kernel"])
    assert params["gate"].shape == (4,)
    with pytest.raises(InputError, match="model= differs"):
        jaxcpi.shadows(loans, model=Gated(4), **options)
    with pytest.raises(InputError, match=r"Dense_0\.bias is \(4,\), and the stored one is \(3,\)"):
        load_fleet(tmp_path, model=Gated(4))
    with pytest.raises(InputError, match="load_fleet"):
        jaxcpi.predict(tmp_path, loans)
    for text, message in [(json.dumps({"format": 2}), "newer jaxcpi"), ('{"format": 1}', "damaged")]:
        (tmp_path / "network.json").write_text(text)
        with pytest.raises(InputError, match=message):
            load_fleet(tmp_path)


def test_a_fleet_of_cnns_comes_back_with_its_network(tmp_path):
    images = np.random.default_rng(0).integers(0, 256, (200, 10, 10), np.uint8)
    data = {"x": images, "y": np.arange(200) % 2, "dark": np.arange(200) // 100}
    jaxcpi.shadows(data, label="y", secret="dark=1", out=tmp_path, **SHORT)
    fleet = load_fleet(tmp_path)
    assert (fleet.model, len(fleet)) == (CNN(), 4)
    assert load_file(tmp_path / "weights.safetensors")["conv1.kernel"].shape == (4, 3, 3, 8, 16)
    np.testing.assert_allclose(fleet.transform(images), images / 255, atol=1e-6)

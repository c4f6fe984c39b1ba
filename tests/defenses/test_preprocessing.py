import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxcpi.data.groups import Question
from jaxcpi.data.loading import load_dataset
from jaxcpi.defenses.ctgan import stand_ins
from jaxcpi.defenses.mondrian import partition
from jaxcpi.errors import InputError
from jaxcpi.fleet.draw import take
from jaxcpi.fleet.runtime import Runtime
from jaxcpi.study.audit.plan import plan_of
from jaxcpi.study.session.defense_choice import choose
from jaxcpi.study.session.settings import StudySettings

ROWS = 512
cut = jax.jit(partition, static_argnums=1)


def deal_frame(data, label, secret):
    return plan_of(load_dataset(data, Question(secrets=(secret,), label=label), None), StudySettings(seed=0, rows=ROWS))


@pytest.fixture(scope="module")
def table(loans):
    return deal_frame(loans, "accepts", "arrears=yes")


@pytest.fixture(scope="module")
def images():
    x = np.random.default_rng(0).integers(100, 156, (ROWS, 10, 10), dtype=np.uint8)
    return deal_frame({"x": x, "y": np.arange(ROWS) % 3, "g": np.arange(ROWS) % 2}, "y", "g=1")


def changed(plan, name, strength=None, **settings):
    hook = plan.build(Runtime(), choose(name, strength, settings)).defense.inputs
    after = jax.jit(hook)(jax.random.key(0), take(plan.data, np.arange(ROWS)), plan.data)
    return plan.dataset.x[:ROWS], np.asarray(after)


@given(seed=st.integers(0, 999), k=st.sampled_from([2, 7]), levels=st.integers(1, 32))
def test_mondrians_groups_have_at_least_k_rows_and_none_can_be_cut_again(seed, k, levels):
    bins = np.random.default_rng(seed).integers(levels, size=(60, 3))
    group = np.asarray(cut(bins, k))
    for own in (bins[group == number] for number in np.unique(group)):
        assert len(own) >= k
        below = (own[..., None] <= np.arange(32)).sum(axis=0)
        assert (np.minimum(below, len(own) - below) < k).all()


def test_after_mondrian_every_row_looks_like_k_others_and_the_rest_is_kept(table):
    before, after = changed(table, "mondrian", 10, columns="age,channel")
    hidden = np.r_[table.dataset.columns["age"], table.dataset.columns["channel"]]
    _, sizes = np.unique(after[:, hidden], axis=0, return_counts=True)
    assert sizes.min() >= 10 and len(sizes) > 20
    np.testing.assert_array_equal(np.delete(after, hidden, 1), np.delete(before, hidden, 1))
    np.testing.assert_allclose(after.mean(axis=0), before.mean(axis=0), atol=1e-5)


def test_gaussian_noise_has_its_scale(table):
    before, after = changed(table, "gaussian-noise", 0.5)
    assert (after - before).std() == pytest.approx(0.5, rel=0.03)


def test_salt_and_pepper_turns_its_share_of_pixels_black_or_white(images):
    before, after = changed(images, "salt-and-pepper", 0.2)
    assert [(after == 0).mean(), (after == 1).mean(), (after == before).mean()] == pytest.approx(
        [0.1, 0.1, 0.8], abs=0.01
    )


def test_mirror_flips_half_of_the_images_from_left_to_right(images):
    before, after = changed(images, "mirror")
    kept, flipped = ((after == each).all(axis=(1, 2)) for each in (before, before[:, :, ::-1]))
    assert (kept ^ flipped).all() and flipped.mean() == pytest.approx(0.5, abs=0.07)


def test_censor_blanks_the_secrets_column_alone(table):
    before, after = changed(table, "censor")
    assert not after[:, -2:].any() and before[:, -2:].any()
    np.testing.assert_array_equal(after[:, :-2], before[:, :-2])


def test_a_synthetic_row_stands_in_for_one_of_its_own_group_and_pool(table):
    rows, seen = table.pools.victims, []

    def fit(frame):
        seen.append(len(frame))
        return lambda count: frame.sample(count, replace=True, random_state=len(seen)).reset_index(drop=True)

    made = stand_ins(table.dataset, rows, fit)
    assert seen == [len(rows)]
    np.testing.assert_array_equal(made[:, -1], table.dataset.cell[rows])
    assert {row.tobytes() for row in made} <= {row.tobytes() for row in table.dataset.x[rows]}
    assert (made != table.dataset.x[rows]).any(axis=1).mean() > 0.9


@pytest.mark.parametrize(("data", "name"), [("table", "mirror"), ("images", "mondrian"), ("images", "ctgan")])
def test_a_defense_for_the_other_kind_of_data_says_so(request, data, name):
    with pytest.raises(InputError, match="does not apply"):
        request.getfixturevalue(data).build(Runtime(), choose(name))

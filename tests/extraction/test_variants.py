import numpy as np
import pytest
from scipy.ndimage import gaussian_filter, shift

from jaxcpi.extraction.variants import enlarged, grid_of, shifted, sketches

NOISE = np.random.default_rng(0).normal(size=(60, 16, 16, 3))
PHOTOS = gaussian_filter(NOISE, (0, 2, 2, 0))
PLANES, GRAY = np.moveaxis(PHOTOS, -1, 1), PHOTOS[..., 0]
DRAWINGS = (255 * (GRAY > 0.1)).astype(np.uint8)


@pytest.mark.parametrize("flat", [False, True])
@pytest.mark.parametrize(
    ("images", "grid"), [(GRAY, (1, 16, 16, 1)), (PHOTOS, (1, 16, 16, 3)), (PLANES, (3, 16, 16, 1))]
)
def test_the_grid_is_found_in_any_order_of_axes(images, grid, flat):
    assert grid_of(images.reshape(60, -1) if flat else images) == grid


@pytest.mark.parametrize(
    "rows",
    [NOISE, NOISE.reshape(60, -1) + 5 * NOISE[:, 0, 0, :1], np.ones((60, 16, 16)), GRAY.reshape(60, -1)[:, :200]],
)
def test_embeddings_and_tables_are_left_alone(rows):
    assert enlarged(rows, 100) is rows


@pytest.mark.parametrize(("images", "sides"), [(GRAY, (1, -1)), (DRAWINGS, (1,))])
def test_copies_are_moved_by_a_pixel_and_only_photographs_are_mirrored(images, sides):
    moved = [shift(images, (0, a, b), order=0, mode="nearest") for a in (-1, 0, 1) for b in (-1, 0, 1)]
    expected = np.concatenate([each[..., ::side] for each in moved for side in sides]).clip(
        images.min(0), images.max(0)
    )
    made = shifted(images, 10_000)
    assert made.dtype == images.dtype and {row.tobytes() for row in made} == {row.tobytes() for row in expected}
    np.testing.assert_array_equal(shifted(images, 100), made[:100])
    np.testing.assert_array_equal(made[:60], images)


@pytest.mark.parametrize("images", [PHOTOS, PLANES, DRAWINGS, DRAWINGS > 0, GRAY[:1], GRAY[:2]])
def test_an_enlarged_pool_keeps_the_shape_type_and_range(images):
    made = enlarged(images, 20)
    assert (made.shape[1:], made.dtype) == (images.shape[1:], images.dtype)
    assert (made >= images.min(0)).all() and (made <= images.max(0)).all()
    assert len(made) > len(images) or len(images) == 1


def test_sketches_fade_to_the_darkest_value_or_in_standardized_images_to_zero():
    unit = (GRAY - GRAY.min()) / np.ptp(GRAY)
    np.testing.assert_allclose(sketches(unit, 60)[:, 0, 0], unit[:, 0, 0].min(), rtol=1e-6)
    standardized = sketches(GRAY / GRAY.std(), 60)
    assert standardized.min() == 0 == standardized[:, 0, 0].max() < standardized[:, 8, 8].max()

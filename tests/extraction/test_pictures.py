import numpy as np
import pytest

from jaxcpi.errors import InputError
from jaxcpi.extraction.pictures import picture_for
from jaxcpi.extraction.pool import effective_classes, is_pixels
from jaxcpi.extraction.variants import sketches

IMAGES = np.random.default_rng(0).integers(10, 200, size=(40, 8, 8, 3), dtype=np.uint8)


@pytest.mark.parametrize(
    ("declared", "shape"),
    [
        ((16,), (16,)),
        ((64,), (64,)),
        ((192,), (192,)),
        ((None,), (192,)),
        ((4, 4), (4, 4)),
        ((1, 4, 4), (1, 4, 4)),
        ((3, None, None), (3, 8, 8)),
        ((4, 4, 3), (4, 4, 3)),
    ],
)
def test_images_get_the_shape_that_the_model_declares(declared, shape):
    picture = picture_for(declared, IMAGES)
    assert picture.served(picture.fit(IMAGES)).shape == (40, *shape)


def test_channels_move_without_scrambling_and_gray_is_the_luma():
    picture = picture_for((3, 8, 8), IMAGES)
    np.testing.assert_array_equal(picture.served(picture.fit(IMAGES))[:, 1], IMAGES[..., 1])
    colors = np.broadcast_to(np.uint8([200, 100, 0]), (1, 8, 8, 3))
    np.testing.assert_allclose(picture_for((4, 4), colors).fit(colors), 0.299 * 200 + 0.587 * 100, rtol=1e-5)


@pytest.mark.parametrize("declared", [(50,), (5, 8, 8), (2, 2, 2, 2)])
def test_a_shape_that_is_no_image_is_refused(declared):
    with pytest.raises(InputError, match="cannot be fitted"):
        picture_for(declared, IMAGES)


@pytest.mark.parametrize("pool", [IMAGES, IMAGES.astype(np.float32), IMAGES.reshape(40, -1) / 127.5 - 1])
def test_sketches_keep_the_pools_shape_type_and_range(pool):
    made = sketches(pool, 100)
    assert (made.shape, made.dtype) == ((80, *pool.shape[1:]), pool.dtype)
    assert (made >= pool.min(0)).all() and (made <= pool.max(0)).all()
    assert (made % 1 == 0).all() == (pool % 1 == 0).all()


def test_a_wide_table_is_not_taken_for_images():
    generator = np.random.default_rng(0)
    assert is_pixels(IMAGES.reshape(40, -1))
    assert not is_pixels(generator.integers(2, size=(200, 100)))
    assert not is_pixels(generator.normal(size=(200, 100)) * np.logspace(0, 4, 100))


def test_effective_classes_counts_equally_common_ones():
    assert effective_classes([0, 0, 4, 4, 7, 7]) == pytest.approx(3)

import cv2
import numpy as np
import pytest

from berthsight import Narrowing, grey_frame
from berthsight.datasets.frames import open_frames
from berthsight.datasets.images import read_mask

# A small target of three faces, on a sky that is nearly all of the frame.
SKY, FACES = np.s_[:100], [np.s_[150:170, left : left + 10] for left in (200, 210, 220)]


def scene(sky, faces, noise=2.0, seed=0, kind=np.uint16):
    image = np.full((480, 640), float(sky))
    for place, level in zip(FACES, faces, strict=False):
        image[place] = level
    return (image + np.random.default_rng(seed).normal(0, noise, image.shape)).astype(kind)


def greys(frame):
    return [float(np.median(frame[place])) for place in (SKY, *FACES)]


def stuck_pixels(image):
    places = np.random.default_rng(1).integers(0, image.size, (2, 2000))
    image.flat[places[0]], image.flat[places[1]] = 65535, 0


SPOILS = {
    "nothing": lambda image: None,
    "stuck pixels": stuck_pixels,
    "a stuck column": lambda image: image[:, 77].fill(65535),
    "a cosmic ray": lambda image: np.copyto(image[300:305, 300:305], np.arange(30000, 30005, dtype=np.uint16)),
    "the sun": lambda image: cv2.circle(image, (500, 300), 40, 16383, -1),
    "a blank border": lambda image: image[:, :20].fill(0),
}


@pytest.mark.parametrize("spoil", SPOILS)
@pytest.mark.parametrize("sky", [20, 7600])
def test_a_narrow_band_fills_the_greys_whatever_lies_outside_it(sky, spoil):
    image = scene(sky, [sky + 100, sky + 200, sky + 300])
    SPOILS[spoil](image)
    black, *faces = greys(grey_frame(image))
    assert black < 20 and 200 < faces[-1] < 255
    assert np.diff([black, *faces]) == pytest.approx((faces[-1] - black) / 3, abs=2)


@pytest.mark.parametrize(("sky", "step", "kind"), [(-60, 20, np.float32), (0.001, 0.004, float), (-900, 90, np.int16)])
def test_temperatures_and_dim_floats_are_bands_too(sky, step, kind):
    black, *faces = greys(grey_frame(scene(sky, sky + step * np.arange(1, 4), step / 50, kind=kind)))
    assert black < 20 and 200 < faces[-1] < 255


def test_a_stated_depth_is_taken_as_it_is():
    image = scene(7600, [7700, 7800, 7900])
    np.testing.assert_array_equal(grey_frame(image, bits=14), image >> 6)


def test_a_blank_frames_noise_is_not_made_into_a_picture():
    assert grey_frame(scene(7600, [], noise=5)).std() < 1


def test_limits_hold_through_glints_fading_and_blank_frames_and_follow_a_change_of_scene():
    narrowing, steady = Narrowing(), []
    for seed, faces in enumerate([[7800, 7900, 8000], [7800, 7900, 8060], [], [7800, 7700, 7750], [7800, 7900, 8000]]):
        steady.append(greys(grey_frame(scene(7600, faces, seed=seed), narrowing=narrowing)))
    assert np.ptp([each[0] for each in steady]) <= 1 and np.ptp([each[1] for each in steady if each[1] > 20]) <= 1
    black, *faces = greys(grey_frame(scene(3000, [4000, 5000, 6000]), narrowing=narrowing))
    assert black < 20 and 200 < faces[-1] < 255


def test_a_folder_of_wide_frames_shares_its_limits(tmp_path):
    for index, brightest in enumerate((8000, 7850)):
        cv2.imwrite(str(tmp_path / f"{index}.png"), scene(7600, [7700, 7800, brightest]))
    first, second = (greys(frame.image) for frame in open_frames(tmp_path, fps=1))
    assert first[:3] == second[:3]


def test_a_wide_mask_keeps_its_single_pixels(tmp_path):
    image = np.full((100, 100), 65535, np.uint16)
    image[:50], image[70, 70] = 60000, 0
    cv2.imwrite(str(tmp_path / "mask.png"), image)
    assert np.argwhere(~read_mask(tmp_path / "mask.png").shown).tolist() == [[70, 70]]

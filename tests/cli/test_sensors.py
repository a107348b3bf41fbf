import csv
import json

import cv2
import numpy as np
import pytest
from bags import START_NS, BagWriter
from labelled_sets import run, write_set
from sensor_inputs import COARSE, RIG, reading_of, rig_frames
from served import CAMERA, FPS, true_pose

import berthsight
from berthsight.evaluation.result_files import read_frames

TOF, LIDAR, FINDER = RIG[1:]
SETTINGS = """
sensor = [
    { name = "tof", kind = "depth", position_m = [0, 0.2, 0], calibration = "tof.json" },
    { name = "finder", kind = "range", position_m = [0.3, -0.2, 0] },
]
"""


@pytest.fixture(scope="module")
def folder(telescope_model, tmp_path_factory):
    """Five labelled frames, of which the last two are dark, with a folder for each sensor."""
    times_s = [index / FPS for index in range(5)]
    made = write_set(tmp_path_factory.mktemp("rig") / "set", telescope_model, [*map(true_pose, times_s)])
    for name in ("tof", "finder"):
        (made / name).mkdir()
    for index, time_s in enumerate(times_s):
        cv2.imwrite(
            f"{made}/tof/frame{index}.png", np.rint(1000 * reading_of(telescope_model, TOF, time_s)).astype("u2")
        )
        np.save(made / "finder" / f"frame{index}", reading_of(telescope_model, FINDER, time_s))
        if index >= 3:
            cv2.imwrite(f"{made}/images/frame{index}.png", np.zeros((480, 640), np.uint8))
    (made.parent / "tof.json").write_text(json.dumps({"Nu": 161, "Nv": 121, "cameraMatrix": COARSE.matrix.tolist()}))
    (made.parent / "rig.toml").write_text(SETTINGS)
    return made


def flags(folder):
    return "--settings", folder.parent / "rig.toml", *(f"--sensor={name}={folder / name}" for name in ("tof", "finder"))


def test_depth_in_a_folder_keeps_track_and_evaluate_right_in_the_dark(telescope_model_path, folder, tmp_path, capsys):
    common = telescope_model_path, folder, "--fps", FPS, "--focal-px", 700, "--json", *flags(folder)
    status, out, _ = run(capsys, "track", *common)
    lines = [json.loads(line) for line in out.splitlines()]
    assert status == 0 and [line["valid"] for line in lines] == [True] * 5
    assert {"image", "tof"} <= set(lines[2]["sensors_used"]) and "image" not in lines[4]["sensors_used"]
    assert lines[4]["translation_m"] == pytest.approx(true_pose(4 / FPS).translation, abs=0.05)

    status, out, _ = run(capsys, "evaluate", *common, "--sequence", "--csv", tmp_path / "frames.csv")
    assert status == 0 and json.loads(out)["correct"] == 5
    rows = list(csv.DictReader((tmp_path / "frames.csv").read_text("utf-8-sig").splitlines()))
    assert [row["sensors_used"].split() for row in rows] == [line["sensors_used"] for line in lines]
    assert read_frames(tmp_path / "frames.csv")[0][4].sensors_used == tuple(lines[4]["sensors_used"])


def test_python_takes_the_same_files_for_stills_and_arrays_for_a_sequence(telescope_model, folder):
    stills = berthsight.evaluate(
        telescope_model, folder, settings=folder.parent / "rig.toml", sensor_sources={"tof": folder / "tof"}
    )
    assert stills.summary.correct == 5 and stills.frames[4].sensors_used == ("tof",)
    frames, settings = rig_frames(telescope_model, 2, [LIDAR]), berthsight.Settings(sensors=(LIDAR,))
    images, readings = [frames[0].image, None], [frame.readings for frame in frames]
    *_, last = berthsight.track(telescope_model, CAMERA, images, fps=FPS, settings=settings, readings=readings)
    assert last.measurement.valid and last.measurement.sensors_used == ("lidar",)


def test_a_bags_depth_comes_in_frames_of_its_own_with_its_own_camera_info(
    telescope_model, telescope_model_path, tmp_path, capsys
):
    with BagWriter(tmp_path, "mcap") as bag:
        bag.info("/cam/camera_info", START_NS, CAMERA)
        bag.info("/tof/camera_info", START_NS, COARSE)
        for frame in rig_frames(telescope_model, 3, ()):
            stamp_ns, depth = (
                START_NS + round(1e9 * frame.time_s),
                reading_of(telescope_model, TOF, frame.time_s + 0.05),
            )
            bag.image("/cam/image_raw", stamp_ns, frame.image)
            bag.write("/tof/image", "Image", stamp_ns + 5 * 10**7, 121, 161, "32FC1", 0, 644, depth.view("u1").ravel())
    (tmp_path / "rig.toml").write_text('sensor = [{ name = "tof", kind = "depth", position_m = [0, 0.2, 0] }]')
    common = telescope_model_path, bag.path, "--json", "--settings", tmp_path / "rig.toml", "--sensor", "tof=/tof/image"
    status, out, _ = run(capsys, "track", *common)
    lines = [json.loads(line) for line in out.splitlines()]
    assert (
        status == 0
        and [(line["valid"], line["sensors_used"]) for line in lines] == [(True, ["image"]), (True, ["tof"])] * 3
    )
    assert lines[3]["image"] == "tof_000001" and lines[3]["time_s"] == pytest.approx(START_NS / 1e9 + 0.25, abs=1e-6)
    status, out, _ = run(capsys, "evaluate", *common, "--sequence")
    assert status == 0 and json.loads(out)["valid"] == json.loads(out)["frames"] == 3


@pytest.mark.parametrize(
    ("more", "cause"),
    [
        (["--sensor", "tof"], "takes NAME=FOLDER"),
        (["--sensor", "lidar=a"], "no such sensor; they have 'tof', 'finder'"),
        (["--overlay", "{}/tof"], "would write over the input"),
    ],
)
def test_a_sensor_that_is_misnamed_or_would_be_overwritten_is_refused(
    telescope_model_path, folder, capsys, more, cause
):
    more = [each.format(folder) for each in more]
    status, _, errors = run(
        capsys, "track", telescope_model_path, folder, "--fps", 5, "--focal-px", 700, *flags(folder), *more
    )
    assert status == 2 and cause in errors

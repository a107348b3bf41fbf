import csv
import json

import numpy as np
import pytest
from bags import START_NS, write_bag
from labelled_sets import CAMERA, poses_of, run, write_set

from berthsight import read_image


@pytest.fixture(scope="module")
def recorded(telescope_model, tmp_path_factory):
    """A short turn, as a folder and as a bag."""
    start, folder = poses_of(telescope_model, 1)[0], tmp_path_factory.mktemp("recorded")
    poses = [start.perturbed(0.01 * index * np.eye(6)[0]) for index in range(4)]
    images = write_set(folder / "set", telescope_model, poses) / "images"
    return images, write_bag(folder, "mcap", CAMERA, map(read_image, sorted(images.iterdir())))


@pytest.fixture
def lines(capsys, telescope_model_path):
    def lines(command, *arguments):
        status, out, errors = run(capsys, command, telescope_model_path, *arguments, "--json")
        assert status == 0, errors
        return [json.loads(line) for line in out.splitlines()]

    return lines


def answers(lines):
    return [{key: line[key] for key in line.keys() - {"image", "elapsed_ms", "time_s"}} for line in lines]


def test_track_estimate_and_evaluate_answer_a_bag_as_they_do_its_frames(lines, recorded, tmp_path):
    images, bag = recorded
    tracked = lines("track", bag, "--port", "aft")
    assert answers(tracked) == answers(lines("track", images, "--port", "aft", "--fps", 5, "--focal-px", 700))
    assert all(line["valid"] for line in tracked) and tracked[2]["image"] == "run_000002"
    assert tracked[2]["time_s"] == pytest.approx(START_NS / 1e9 + 0.4, abs=1e-6, rel=0)
    assert answers(lines("estimate", bag, "--topic", "/cam/image_raw")) == answers(
        lines("estimate", images, "--focal-px", 700)
    )
    (summary,) = lines("evaluate", bag, "--sequence", "--report", tmp_path / "report.html")
    assert (summary["layout"], summary["frames"], summary["valid"]) == ("bag", 4, 4)
    assert "run_000003" in (tmp_path / "report.html").read_text()


def test_track_and_evaluate_take_a_folders_times_from_its_names(lines, recorded, tmp_path):
    for index, image in enumerate(sorted(recorded[0].iterdir())):
        if index != 2:
            (tmp_path / f"{START_NS + index * 200_000_000}.png").write_bytes(image.read_bytes())
    tracked = lines("track", tmp_path, "--focal-px", 700)
    assert [line["time_s"] - START_NS / 1e9 for line in tracked] == pytest.approx([0, 0.2, 0.6], abs=1e-6)
    lines("evaluate", tmp_path, "--focal-px", 700, "--sequence", "--csv", table := tmp_path / "frames.csv")
    with table.open(encoding="utf-8-sig") as file:
        assert [float(row["time_s"]) for row in csv.DictReader(file)] == pytest.approx([0, 0.2, 0.6], abs=1e-6)


def test_evaluate_counts_a_bags_broken_image_as_unreadable(lines, recorded, tmp_path):
    bag = write_bag(tmp_path, "ros1", CAMERA, [b"broken", (recorded[0] / "frame0.png").read_bytes()])
    (summary,) = lines("evaluate", bag, "--jobs", 1)
    assert (summary["unreadable_images"], summary["valid"]) == (1, 1)


def test_track_takes_a_flights_settings_file_under_its_flags(lines, recorded, tmp_path):
    file = tmp_path / "flight.toml"
    file.write_text('port = "aft"\norbit_rate_rad_s = 0.001\nplan.path = "vbar"\nuncertainty.focal_share = 0.02')
    flags = lines("track", recorded[1], "--port", "aft", "--focal-sigma-share", 0.02)
    assert answers(lines("track", recorded[1], "--settings", file)) == answers(flags) and flags[-1]["port_error"]
    surer = lines("track", recorded[1], "--settings", file, "--focal-sigma-share", 0.01)
    assert surer[0]["covariance"][5][5] == pytest.approx(flags[0]["covariance"][5][5] / 4, rel=0.2)

"""Flying to a craft that is not the model's mesh."""

import json
from importlib import resources

import numpy as np
import pytest
from flights import fly, mission_like, scenario_like
from labelled_sets import run

from berthsight.errors import InputError
from berthsight.simulation.campaign import Campaign
from berthsight.training.telescope import telescope

NEAR = {"range_lengths": 1.5}
TELESCOPE = resources.files("berthsight.training").joinpath("telescope.toml").read_text()


def craft(folder, text):
    (folder / "craft.toml").write_text(text)
    return {"as_built": str(folder / "craft.toml")}


def test_contact_is_judged_at_the_true_port(tmp_path):
    target = craft(tmp_path, TELESCOPE.replace("position_m = [-2.4, 0, 0]", "position_m = [-2.4, 0.15, 0]"))
    log = fly(mission_like("vbar", start=NEAR, target=target), perfect=True)
    assert (log.outcome, log.contact.lateral_offset_m) == ("missed", pytest.approx(0.15, abs=0.02))


def test_the_chaser_strikes_a_boom_that_the_model_lacks(tmp_path):
    target = craft(tmp_path, f'{TELESCOPE}[[part]]\nshape = "box"\nsize_m = [3, 0.1, 0.1]\nposition_m = [-3.6, 0.4, 0]')
    assert fly(mission_like("vbar", start=NEAR, target=target), perfect=True).outcome == "collided"


def test_the_drawing_is_near_enough_to_the_telescope_to_dock_on_a_true_pose(caplog):
    mission = mission_like("drawing", start=NEAR)
    assert mission.craft is telescope() and not mission.mesh.is_painted and not caplog.text
    assert mission.approach.port_tolerance_m == pytest.approx(0.01)
    assert fly(mission, perfect=True).outcome == "captured"


def test_the_camera_sees_the_craft_as_built(tmp_path, telescope_model, caplog):
    def first_frame(**target):
        frames, camera = [], {"width": 64, "height": 64, "focal_px": 60}
        scenario = scenario_like("vbar", time_limit_s=0.4, camera=camera, target=target)
        Campaign(scenario, telescope_model)(0, lambda frame, *_: frames.append(frame.image))
        return frames[0]

    assert np.array_equal(first_frame(), first_frame(as_built="telescope"))
    ball = first_frame(**craft(tmp_path, 'shape = "sphere"\nradius_m = 6'))
    assert (ball[:32] > 30).sum() > 3 * (first_frame()[:32] > 30).sum()
    assert "spans [-6.0, -6.0, -6.0] to [6.0, 6.0, 6.0] m" in caplog.text


def test_a_craft_whose_ports_have_other_names_is_refused(tmp_path):
    with pytest.raises(InputError, match="as built, has no port named 'aft'; it has 'stern'"):
        mission_like("vbar", target=craft(tmp_path, TELESCOPE.replace('"aft"', '"stern"')))


def test_the_flag_replaces_the_scenarios_craft_and_is_checked_before_any_training(capsys):
    status, _, err = run(capsys, "simulate", "drawing", "--as-built", "gone.stl")
    assert status == 2 and "gone.stl does not exist" in err and "Training" not in err


def test_render_shows_the_craft_and_approaches_its_port(tmp_path, capsys, telescope_model_path):
    def rendered(name, *arguments):
        flags = "-o", tmp_path / name, "--kind", "approach", "--count", 1, "--size", "64x48", "--jobs", 1
        assert run(capsys, "render", *arguments, *flags)[0] == 0
        port = json.loads((tmp_path / name / "labels.json").read_text())[0]["port_body_m"]
        return port, (tmp_path / name / "images" / "img000000.jpg").read_bytes()

    drawing = resources.files("berthsight.training") / "telescope_drawing.toml"
    assert rendered("a", drawing, "--as-built", telescope_model_path) == rendered("b", telescope_model_path)
    ball = craft(tmp_path, 'shape = "sphere"\nradius_m = 2')["as_built"]
    assert rendered("c", telescope_model_path, "--as-built", ball)[0] == [-2.4, 0, 0]

"""The user's settings and vehicle, refusals that say what would pass, and dispersions."""

import re
import tomllib
from dataclasses import replace

import numpy as np
import pytest
from flights import fly, mission_like, watched

from berthsight.errors import InputError
from berthsight.geometry.nearest_faces import face_distances
from berthsight.simulation.dispersion import dispersed
from berthsight.simulation.flight import Flight
from berthsight.simulation.flown import flown

NEAR = {"range_lengths": 1.7}
TRUE = "orbit_rate_rad_s = 0.00113\nlatency_s = 0.2\n"
# The first is in the camera's own frame, with the port at the camera. In the second, y is forward and z is up.
CHASERS = (
    "",
    """[chaser]
radius_m = 0.6
camera = { position_m = [0, 0.5, 0.2], quaternion_wxyz = [0.7071, -0.7071, 0, 0] }
port = { position_m = [0.2, 1.1, 0], axis = [0, 1, 0], up = [0, 0, 1] }
""",
)


def with_settings(folder, text, **changes):
    (folder / "flight.toml").write_text(text)
    return mission_like("vbar", settings=str(folder / "flight.toml"), start=NEAR, **changes)


@pytest.mark.parametrize("chaser", CHASERS)
def test_a_settings_file_is_flown_in_its_own_frame_and_by_its_own_limits(chaser, tmp_path, caplog):
    limits = "[limits]\ncontact = { least_closing_rate_m_s = 0.03, most_closing_rate_m_s = 0.05 }"
    log = fly(with_settings(tmp_path, TRUE + chaser + limits), noise_px=0.2)
    assert (log.outcome, log.contact.closing_rate_m_s) == ("captured", pytest.approx(0.04, abs=0.005))
    assert log.contact.lateral_offset_m < 0.025 and not caplog.text


def test_a_settings_files_sensors_are_read_and_its_untruths_are_warned_of(tmp_path, caplog):
    text = 'format_version = 2\n[[sensor]]\nname = "finder"\nkind = "range"'
    log, _ = watched(with_settings(tmp_path, text, sensor=[{"name": "finder", "fps": 1.0}], time_limit_s=2.0))
    assert log.sensors()["finder"]["readings"] == 2
    assert "latency_s = 0, and answers will come 0.2 s late" in caplog.text and "orbit's is 0.00113" in caplog.text


def test_keys_that_a_settings_file_replaces_are_warned_of_and_not_listed_as_flown(tmp_path, caplog):
    keys = {"camera": {"method": "signature"}, "chaser": {"probe_m": 2.5, "camera_m": [0.5, 0.2, 0.0]}}
    lidar = {"name": "lidar", "noise_m": 0.5, "position_m": [1.0, 0.0, 0.0], "fps": 1.0}
    text = f'format_version = 2\n{TRUE}[[sensor]]\nname = "lidar"\nkind = "lidar"'
    listed = dict(flown(with_settings(tmp_path, text, sensor=[lidar], **keys))["The scenario, with its defaults"])
    for key in ("camera.method", "chaser.probe_m", "chaser.camera_m", "sensor.1.noise_m", "sensor.1.position_m"):
        assert key in caplog.text and key not in listed
    assert "sensor.1.fps" in listed and "sensor.1.fps" not in caplog.text


def test_a_heavy_chaser_with_little_torque_docks_and_burns_in_proportion_to_its_mass():
    chaser = {"mass_kg": 4000.0, "thrust_n": 40.0, "size_m": [2.0, 1.6, 1.6], "thruster_arm_m": 0.15}
    log = fly(mission_like("vbar", start={"range_lengths": 2.0}, chaser=chaser), perfect=True)
    assert log.outcome == "captured" and 1 < log.propellant_kg / (4000 * log.delta_v_m_s / (220 * 9.80665)) < 3


def test_a_small_chaser_whose_pulses_are_too_coarse_is_told_of_a_pulse_that_docks(caplog):
    chaser = {"mass_kg": 20.0, "size_m": [0.3, 0.2, 0.2], "thrust_n": 1.0}
    mission_like("vbar", start=NEAR, chaser=chaser)
    chaser["least_pulse_s"] = float(re.search(r"chaser.least_pulse_s = ([\d.]+)", caplog.text)[1])
    caplog.clear()
    assert fly(mission_like("vbar", start=NEAR, chaser=chaser), perfect=True).outcome == "captured" and not caplog.text


@pytest.mark.parametrize("spin", [[2.6, 0.0, 0.0], [3.0, 0.0, 5.0], [0.0, 0.0, 10.0]])
def test_a_spin_that_is_refused_comes_with_a_spin_and_with_limits_that_pass(spin):
    with pytest.raises(InputError) as refusal:
        mission_like("vbar", target={"spin_deg_s": spin})
    fastest, cures = re.search(r"can match ([\d.]+) degrees a second, and \S+ needs (.*)", str(refusal.value)).groups()
    direction = np.array(spin) / np.linalg.norm(spin)
    mission_like("vbar", target={"spin_deg_s": spin}, **tomllib.loads(cures.replace(" and ", "\n")))
    mission_like("vbar", target={"spin_deg_s": (float(fastest) * direction).tolist()})
    with pytest.raises(InputError, match="too fast"):
        mission_like("vbar", target={"spin_deg_s": (1.02 * float(fastest) * direction).tolist()})


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"limits": {"acceleration_m_s2": 0.1}}, "only 0.05; .* make it 0.03, or chaser.thrust_n 34"),
        ({"limits": {"sped_m_s": 1.0}}, "flown: limits.sped_m_s: no such key; did you mean speed_m_s"),
        ({"limits": {"lifetime_s": 0.4}}, "expire before the next frame; make it over 0.5, or camera.fps over 2.5"),
        ({"start": {"range_m": 5.0}}, "start.range_m puts .* at least 6.9"),
        ({"chaser": {"radius_m": 2.0, "probe_m": 1.0}}, "inside the body; make it over 2"),
        ({"dispersion": {"mesh": True}}, "the model states none; train with --tolerance"),
        ({"lamp": {}, "camera": {"renderer": "pyrender"}}, "draws a .lamp"),
        ({"settings": "gone.toml"}, "gone.toml does not exist"),
    ],
)
def test_a_mission_that_cannot_be_flown_is_refused_with_its_cure(changes, words):
    with pytest.raises(InputError, match=words):
        mission_like("vbar", **changes)


def test_dispersions_have_their_stated_sizes_and_the_service_is_told_of_none():
    table = {"spin_deg_s": 0.5, "inertia_share": 0.05, "sun_deg": 180.0, "focal_share": 0.02, "mounting_deg": 0.3}
    mission = mission_like("spinning", dispersion=table)
    runs = [dispersed(mission, 0, run) for run in range(150)]
    worlds, told = [Flight(each, None).world for each in runs], mission.settings.chaser.chaser_from_camera
    turns = [told.error_to(each.instruments[0].chaser_from_sensor)[:3] for each in runs]
    assert np.degrees([world.target.rate for world in worlds]).std(axis=0) == pytest.approx([0.5] * 3, rel=0.2)
    assert np.std([world.target.moments[0] for world in worlds]) == pytest.approx(0.05, rel=0.2)
    assert np.std([each.instruments[0].camera.fx / 560 for each in runs]) == pytest.approx(0.02, rel=0.2)
    assert np.degrees(np.std(turns)) == pytest.approx(0.3, rel=0.2)
    # From 400 km the Earth hides a third of the sky.
    assert np.mean([world.eclipsed for world in worlds]) == pytest.approx(0.33, abs=0.1)
    assert all(each.settings is mission.settings and each.camera is mission.camera for each in runs)
    assert dispersed(mission, 0, 3).drawn == runs[3].drawn != runs[4].drawn


def test_a_craft_drawn_within_its_tolerance_takes_its_port_with_it():
    mission = mission_like("drawing", target={"as_built": None}, dispersion={"mesh": True})
    mission = replace(mission, craft=replace(mission.craft, tolerances_m=np.full(len(mission.mesh.faces), 0.05)))
    runs = [dispersed(mission, 0, run) for run in range(20)]
    gaps = [face_distances(each.craft.mesh, each.body_from_port.translation).min() for each in (mission, *runs)]
    assert np.std([each.craft.mesh.vertices - mission.mesh.vertices for each in runs]) == pytest.approx(0.05, rel=0.25)
    assert np.median([each.drawn["port_error_m"] for each in runs]) > 0.04
    assert np.median(np.abs(np.array(gaps) - gaps[0])) < 0.02 and all(each.mesh is mission.mesh for each in runs)

import math
from pathlib import Path

import numpy as np
import pytest

from berthsight import ContactLimits, InputError, Limits, Plan, Uncertainty, load_settings
from berthsight.settings_file import settings_from

FIXTURE = Path(__file__).parent / "fixtures" / "settings_v1.toml"
RIG = FIXTURE.with_name("settings_v2.toml")
SENSOR = "[[sensor]]\nname = 'a'\nkind = "


def test_a_file_of_version_1_gives_every_setting():
    settings = load_settings(FIXTURE)
    assert (settings.port, settings.orbit_rate_rad_s, settings.latency_s) == ("aft", 0.00113, 0.2)
    corridor_rad, contact = math.radians(12), ContactLimits(roll_rad=0.05, lateral_offset_m=0.08)
    assert settings.plan == Plan(
        "vbar", corridor_half_angle_rad=corridor_rad, hold_points_m=(10, 5), wait_for_resume=True
    )
    assert settings.limits == Limits(speed_m_s=0.3, rate_rad_s=math.radians(3), contact=contact)
    assert settings.uncertainty == Uncertainty(focal_share=0.01, mounting_rad=math.radians(0.3))
    # The camera looks along the chaser's x axis, with z up.
    ahead_and_up = settings.chaser.chaser_from_camera.apply(np.array([0, -1.0, 2]))
    assert ahead_and_up == pytest.approx([2.5, 0, 1.2]) and settings.chaser.radius_m == 0.6
    assert settings.chaser.port.position_m.tolist() == [1.6, 0, 0] and settings.chaser.port.up.tolist() == [0, 0, 1]
    assert np.diag(settings.mass.inertia).tolist() == [3, 2, 2] and settings.mass.centre_of_mass_m[0] == -0.4


def test_parameters_take_the_place_of_the_files_keys_however_those_are_spelt():
    changes = {"limits.rate_rad_s": 0.02, "limits.contact.roll_deg": 1, "chaser.port.position_m": [2.0, 0.0, 0.0]}
    settings = settings_from(FIXTURE, changes | {"new_port.position_m": [0, 0, 1], "new_port.axis": [0, 0, 2]})
    contact = ContactLimits(roll_rad=math.radians(1), lateral_offset_m=0.08)
    assert settings.limits == Limits(speed_m_s=0.3, rate_rad_s=0.02, contact=contact)
    assert settings.chaser.port.position_m[0] == 2 and settings.port.axis.tolist() == [0, 0, 1]
    assert settings_from(None, {}).plan == Plan()


def test_a_file_of_version_2_gives_each_sensor(caplog):
    settings = load_settings(RIG)
    narrow, tof, lidar, finder = settings.sensors
    assert [f"{each.name} {each.kind}" for each in settings.sensors[:2]] == ["narrow camera", "tof depth"]
    assert (narrow.camera.fx, narrow.uncertainty) == (2800, Uncertainty(0.02, mounting_rad=math.radians(0.5)))
    assert (tof.camera.width, tof.camera.mask.shown.sum(), tof.noise_m, tof.depth_unit_m) == (
        64,
        40 * 64,
        0.005,
        0.0002,
    )
    assert lidar.chaser_from_sensor.apply(np.array([2.0, 0, 0])) == pytest.approx([2.5, -0.3, 0.2])
    # A range is along the sensor's z, which is here the chaser's x.
    assert finder.chaser_from_sensor.apply(np.array([0, 0, 2.0])) == pytest.approx([2, 0, 0])
    assert settings.uncertainty.mesh_share == 0.01 and settings.plan.wait_out_eclipse and not caplog.text


def test_parameters_change_a_sensor_or_add_one_and_a_beam_that_looks_aside_is_warned_of(caplog):
    changes = {"sensor.narrow.uncertainty.mounting_rad": 0.1, "sensor.aft.left.kind": "range"}
    narrow, *_, added = settings_from(RIG, changes).sensors
    assert (narrow.uncertainty, added.name) == (Uncertainty(0.02, mounting_rad=0.1), "aft.left")
    assert "'aft.left' does not point where the camera does" in caplog.text


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("[limits]\nsped_m_s = 1", "limits.sped_m_s: no such key; did you mean speed_m_s"),
        ("[limits.contact]\nrol_deg = 1", "did you mean roll_deg"),
        ("[chaser.camera]\nposition = [0, 0, 0]", "did you mean position_m"),
        ('[plan]\npath = "hbar"', "plan.path: .*vbar"),
        ("[limits]\nrate_deg_s = 1\nrate_rad_s = 1", "not both"),
        ('port = "a"\nnew_port = { position_m = [0, 0, 0], axis = [1, 0, 0] }', "not both"),
        ("[limits]\nspeed_m_s = -1", "speed_m_s is -1"),
        ("latency_s = nan", "latency_s"),
        ("[chaser.camera]\nquaternion_wxyz = [0, 0, 0, 0]", "length 1"),
        ("[chaser.port]\nposition_m = [0, 0, 1]\naxis = [0, 0, 1]", "needs up"),
        ("format_version = 3", "upgrade"),
        (SENSOR + "'lidar'\nnoise = 1", "sensor.1.noise: no such key; did you mean noise_m"),
        (SENSOR + "'lidar'\ndepth_unit_m = 1", "'a' takes no depth_unit_m"),
        (SENSOR + "'depth'", "'a': it needs calibration"),
        (SENSOR + "'camera'\ncalibration = 'gone.yaml'", "'a': .*gone.yaml does not exist"),
        (SENSOR + "'lidar'\n" + SENSOR + "'range'", "two sensors are named 'a'"),
        ("[sensor]\nname = 'a'", "two brackets"),
        ("port = ", "not valid TOML"),
    ],
)
def test_a_mistake_is_refused_by_file_and_key(tmp_path, text, cause):
    (tmp_path / "own.toml").write_text(text)
    with pytest.raises(InputError, match=rf"own\.toml.*{cause}"):
        load_settings(tmp_path / "own.toml")

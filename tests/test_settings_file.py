import math
from pathlib import Path

import numpy as np
import pytest

from berthsight import ContactLimits, InputError, Limits, Plan, Uncertainty, load_settings
from berthsight.settings_file import settings_from

FIXTURE = Path(__file__).parent / "fixtures" / "settings_v1.toml"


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
        ("format_version = 2", "upgrade"),
        ("port = ", "not valid TOML"),
    ],
)
def test_a_mistake_is_refused_by_file_and_key(tmp_path, text, cause):
    (tmp_path / "own.toml").write_text(text)
    with pytest.raises(InputError, match=rf"own\.toml.*{cause}"):
        load_settings(tmp_path / "own.toml")

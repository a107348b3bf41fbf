from pathlib import Path

import pytest
from flights import mission_like, telescope_field, watched

from berthsight.errors import InputError
from berthsight.simulation.mission import prepare
from berthsight.simulation.scenario import NAMES, built_in_text, load_scenario
from berthsight.training.telescope import telescope

FIXTURE = Path(__file__).parents[1] / "fixtures" / "scenario_v1.toml"


def test_a_version_1_scenario_still_opens():
    scenario = load_scenario(FIXTURE)
    mission = prepare(scenario, telescope().mesh, telescope_field(), ())
    assert Path(scenario.target.model) == FIXTURE.parent / "models" / "probe.model"
    assert (scenario.name, scenario.target.facing, len(scenario.fault)) == ("every key", [0, 0, -1], 2)
    assert (mission.approach.hold_ranges_m, mission.approach.end_range_m) == ((5, 2), 0.8)
    assert (mission.settings.latency_s, mission.vehicle.propellant_kg) == pytest.approx((0.25, 0.3))


def test_a_version_2_scenario_still_opens():
    scenario = load_scenario(FIXTURE.with_name("scenario_v2.toml"))
    assert (scenario.operator.resumes_after_s, scenario.chaser.reports_motion) == (4, False)
    assert [fault.buffers or fault.radius_px or fault.offset_s for fault in scenario.fault[:4]] == [
        2,
        200,
        -3600,
        86400,
    ]
    assert [fault.kind for fault in scenario.fault[4:]] == ["darkness", "burnt-in-clock", "wrong-attitude"]


def test_a_version_3_scenario_still_opens():
    scenario = load_scenario(FIXTURE.with_name("scenario_v3.toml"))
    assert (scenario.chaser.burns, scenario.fault[0].kind, scenario.fault[0].thruster) == (
        "commanded",
        "stuck-thruster",
        5,
    )
    assert (scenario.target.built_in, Path(scenario.target.as_built)) == (
        "telescope_drawing",
        FIXTURE.parent / "cad" / "probe.glb",
    )


def test_a_version_3_mission_still_opens():
    scenario = load_scenario(FIXTURE.with_name("scenario_v3_mission.toml"))
    assert Path(scenario.settings) == FIXTURE.with_name("settings_v1.toml")
    assert Path(scenario.camera.calibration) == FIXTURE.parent / "lenses" / "wide.yaml"
    assert (scenario.far.beyond_m, scenario.lamp.reach_m, scenario.sensor[1].beams) == (300, 15, 1600)
    assert (scenario.fault[2].late_s, scenario.limits["rate_deg_s"], scenario.shows_sun) == (1.5, 3, False)
    assert scenario.plan.wait_out_eclipse and scenario.ground.range_error_share == 0.1


@pytest.mark.parametrize(("version", "glares"), [(2, False), (3, True)])
def test_a_sun_dead_ahead_is_drawn_unless_the_format_is_older_than_glare(version, glares):
    camera, orbit = {"width": 64, "height": 64, "focal_px": 60.0}, {"sun": [1.0, 0.2, -0.2]}
    mission = mission_like("vbar", format_version=version, camera=camera, orbit=orbit, time_limit_s=0.3)
    log, frames = watched(mission, drawn=True)
    assert (frames[0].image.max() > 250, log.line()["last_lighting"]) == (glares, "sun_in_view")


def test_a_new_port_takes_its_up_as_a_target_files_does():
    mission = mission_like("vbar", target={"new_port": {"position_m": [-2.4, 0, 0], "axis": [-2, 0, 0]}})
    assert (mission.port.axis.tolist(), mission.port.up.tolist()) == ([-1, 0, 0], [0, 0, 1])


@pytest.mark.parametrize("name", NAMES)
def test_a_built_in_scenario_is_as_hard_as_promised_and_can_be_copied(name, tmp_path):
    scenario, copy = mission_like(name).scenario, tmp_path / f"{name}.toml"
    start, camera = scenario.start, scenario.camera
    assert start.range_lengths * (1 - start.range_spread) >= 3
    # Ten degrees off the V-bar at 2 km is another orbit, which drifts by 13 km in one turn.
    assert (start.range_spread, start.angle_spread_deg) == (0.1, 0.5 if name == "rendezvous" else 10)
    assert (camera.width, camera.height, camera.fps, camera.delay_s) == (640, 480, 2, 0.2)
    copy.write_text(built_in_text(name), "utf-16", newline="\r\n")
    assert load_scenario(copy) == load_scenario(name)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("[camera]\nfsp = 2", "camera.fsp: no such key; did you mean fps"),
        ("[[fault]]\nkind = 'glare'\nduration = 2", "fault.1.duration: no such key; did you mean duration_s"),
        ("[target.new_port]\nposition = [0, 0, 0]", "did you mean position_m"),
        ("[fault]\nkind = 'glare'", r"\[\[fault\]\]"),
        ("[[fault]]\nkind = 'glare'\nthruster = 1", "thruster is for weak-thruster"),
        ("[[fault]]\nkind = 'push'\ndelta_v_m_s = [0, 0, 1]\nduration_s = 2", "a push is instant"),
        ("[plan]\npath = 'hbar'", "plan.path: .*'vbar'"),
        ("[camera]\nfps = nan", "camera.fps"),
        ("[target]\nmoments = [1, 1, 5]", "no rigid body"),
        ("[[fault]]\nkind = 'clock-step'", "clock-step needs offset_s"),
        ("[[fault]]\nkind = 'late-sensor'", "late-sensor needs sensor"),
        ("[[sensor]]\nname = 'a'\nkind = 'range'\nbeams = 9", "sensor.1: beams is for lidar, not range"),
        ("[lamp]\nreach = 3", "lamp.reach: no such key; did you mean reach_m"),
        ("format_version = 4", "format 4.*upgrade"),
        ("# nothing", "says nothing"),
        ("[plan", "not valid TOML"),
    ],
)
def test_a_bad_file_is_refused_by_name(text, words, tmp_path):
    (path := tmp_path / "mine.toml").write_text(text)
    with pytest.raises(InputError, match=f"mine.toml.*{words}"):
        load_scenario(path)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"start": {"range_lengths": 1.0}}, "start.range_lengths .* inside the keep-out zone"),
        ({"target": {"port": "fore"}}, "no port named 'fore'; it has 'aft'"),
        ({"target": {"new_port": {"position_m": [0, 0, 0], "axis": [-1, 0, 0], "up": [0, 0, 1]}}}, "inside the hull"),
        ({"target": {"spin_deg_s": [0, 0, 10]}}, "too fast"),
        ({"plan": {"wait_for_resume": True}}, "wait for ever"),
    ],
)
def test_a_scenario_that_cannot_be_flown_is_refused_before_it_starts(changes, words):
    with pytest.raises(InputError, match=f"'vbar' cannot be flown: .*{words}"):
        mission_like("vbar", **changes)

"""Long flights from far off: their pace, the ground's hint, the sky, and the drift."""

from dataclasses import replace

import cv2
import numpy as np
import pytest
from flights import mission_like, watched

from berthsight.simulation.drift import closest_m
from berthsight.simulation.world import first_world

FAR = {"range_m": 2000.0, "angle_spread_deg": 1.0, "pointing_spread_deg": 3.0}
SMALL = {"width": 160, "height": 120, "focal_px": 560.0}


def test_long_steps_and_few_frames_follow_the_same_path_as_short_ones():
    quick, frames = watched(mission_like("vbar", start=FAR, far={"fps": 0.25}, time_limit_s=40.0))
    slow, _ = watched(mission_like("vbar", start=FAR, time_limit_s=40.0))
    assert [frame.time_s for frame in frames] == pytest.approx(np.arange(0, 40, 4))
    assert [each.time_s for each in quick.samples] == pytest.approx(np.arange(0.2, 40, 4))
    assert quick.samples[-1].offset_orbit_m == pytest.approx(slow.samples[72].offset_orbit_m, abs=0.01)
    assert 1800 < quick.start_range_m < 2200 and quick.closest_drift_m < 2200 and slow.closest_drift_m is None


def test_the_full_rate_returns_inside_the_far_range():
    push = {"kind": "push", "delta_v_m_s": [5.0, 0.0, 0.0]}
    start = FAR | {"range_m": 250.0, "range_spread": 0.0}
    _, frames = watched(mission_like("vbar", start=start, far={"fps": 0.25}, fault=[push], time_limit_s=12.0))
    assert [frame.time_s for frame in frames][:3] == pytest.approx([0, 4, 8])
    assert frames[-1].time_s - frames[-2].time_s == pytest.approx(0.5)


@pytest.mark.parametrize("run", range(3))
def test_the_grounds_hint_holds_the_range_off_its_middle_and_then_ends(run):
    mission = mission_like("vbar", start=FAR, ground={"range_error_share": 0.3, "lasts_s": 1.2}, time_limit_s=2.0)
    log, frames = watched(mission, run)
    near, far = frames[0].hints.range_m
    assert near < log.start_range_m < far and far / near == pytest.approx(1.3 / 0.7)
    assert abs((near + far) / 2 - log.start_range_m) > 5
    assert [frame.hints.range_m is None for frame in frames] == [False, False, False, True]


def test_the_target_is_one_point_among_stars_and_they_stay_through_an_eclipse():
    def points(stars, sun):
        camera, orbit = SMALL | {"stars": stars, "noise_levels": 0.0}, {"sun": sun}
        _, frames = watched(mission_like("vbar", start=FAR, camera=camera, orbit=orbit, time_limit_s=0.3), drawn=True)
        return cv2.connectedComponents((frames[0].image > 10).astype(np.uint8))[0] - 1

    day, night = [-0.6, 0.53, -0.6], [0.0, 0.0, 1.0]
    assert (points(0, day), points(0, night)) == (1, 0)
    assert points(3000, day) == points(3000, night) + 1 > 5


@pytest.mark.parametrize(
    ("range_m", "push", "burn"), [(5000, [0, 0, 0.7], 0), (30, [0.3, 0, 0], 0), (9, [0.3, 0, 0], -0.4)]
)
def test_the_closest_drift_is_that_of_two_body_motion(range_m, push, burn):
    mission = mission_like("vbar", start=FAR | {"range_m": float(range_m)})
    world = first_world(mission, np.random.default_rng(0))
    world, rate = replace(world, chaser=world.chaser.pushed(np.array(push))), mission.orbit_rate_rad_s
    found = closest_m(world.drift_state[None], mission.orbit_radius_m, rate, 1, np.array([[burn, 0, 0.0]]), 0.05)
    least = np.inf
    while world.time_s < 2 * np.pi / rate:
        step_s = 0.25 if world.time_s < 200 * (range_m < 100) else 5.0
        braking = np.array([-0.05 * (world.time_s < -burn / 0.05), 0, 0]) @ world.chaser.attitude
        world = world.after(step_s, braking, np.zeros(3))
        least = min(least, np.linalg.norm(world.drift_state[:3]))
    assert found[0] == pytest.approx(least, rel=0.003, abs=0.02) and least < 0.95 * range_m

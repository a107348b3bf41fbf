import numpy as np
import pytest
from flights import mission_like

from berthsight.rendering.synthetic_camera import SyntheticCamera
from berthsight.simulation.camera_faults import FaultyCamera
from berthsight.simulation.scenario import FaultTable
from berthsight.simulation.world import first_world


@pytest.fixture
def photograph():
    """Takes the next picture, with the Earth behind the target, under these faults."""
    mission = mission_like("rbar", camera={"width": 160, "height": 120, "focal_px": 140.0})
    camera, world = (
        FaultyCamera(SyntheticCamera(mission.mesh, mission.camera)),
        first_world(mission, np.random.default_rng(0)),
    )
    seconds = iter(range(100))

    def take(*faults):
        second = next(seconds)
        return camera.photograph(world.after(second), [FaultTable(**fault) for fault in faults], second)

    return take


def test_stale_buffers_come_in_turn_and_only_a_burnt_in_clock_changes(photograph):
    fresh, frozen = [photograph() for _ in range(3)], {"kind": "frozen-frames", "buffers": 2}
    assert all(np.array_equal(photograph(frozen), fresh[index]) for index in (1, 2, 1, 2))
    changed_rows = np.flatnonzero((photograph(frozen, {"kind": "burnt-in-clock"}) != fresh[1]).any(axis=1))
    assert 0 < changed_rows.max() < 40


def test_darkness_leaves_only_noise_and_a_surround_only_a_disc(photograph):
    lit, dark = photograph(), photograph({"kind": "darkness"})
    assert 0 < dark.std() < 5 and dark.max() < lit.mean()
    assert np.count_nonzero(photograph({"kind": "surround", "radius_px": 40.0})) == pytest.approx(
        np.pi * 40**2, rel=0.03
    )

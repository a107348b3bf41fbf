import numpy as np
import pytest
from scipy.optimize import minimize

from berthsight.guidance.path_fit import (
    PointCloud,
    Segment,
    Shape,
    coordinates_of,
    position_at,
    rate_change,
    velocity_at,
)
from berthsight.guidance.segment_fit import fit_segment
from berthsight.numerics.vectors import ZERO, X, Y, Z, vector3

AXES = X, Y, Z
SEGMENTS = {
    Shape.LINE: Segment(ZERO, AXES, 20.0),
    Shape.CIRCLE: Segment(ZERO, AXES, 20.0, 20.0),
    Shape.SPIRAL: Segment(ZERO, AXES, 20.0, 20.0, -0.2),
}


def flown(shape, time):
    """At 0.4 m/s along the plan, drifting 1 cm/s outwards and 2 cm/s upwards."""
    if shape is Shape.LINE:
        return np.array([0.4, 0.01, 0.02]) * time
    angle = 0.02 * time
    radius = 20 + 0.01 * time - (4 * angle if shape is Shape.SPIRAL else 0)
    return np.array([radius * np.cos(angle), radius * np.sin(angle), 0.02 * time])


def test_the_compiled_simplex_finds_the_minimum_that_scipy_does():
    rng, times = np.random.default_rng(0), np.linspace(-10, 0, 40)
    points = np.outer([0.3, 0, -0.1], times) + rng.normal(0, 0.05, (3, 40))

    def cost(x):
        return np.exp(times / 6) @ np.sqrt(1 + 400 * ((x[:3, None] + np.outer(x[3:], times) - points) ** 2).sum(axis=0))

    cloud = np.column_stack((times, *points, np.full(40, 0.05), np.ones(40)))
    found, _ = fit_segment(cloud, np.array([0, 0, 0, 0.25, 0, -0.05]), 0.0, 0.05)
    assert found == pytest.approx(minimize(cost, np.zeros(6)).x, abs=3e-3)


@pytest.mark.parametrize("fps", [2, 30])
@pytest.mark.parametrize("shape", Shape)
def test_the_fit_finds_the_drift_and_predicts_the_next_segment_despite_wild_points(shape, fps):
    rng, segment, cloud = np.random.default_rng(1), SEGMENTS[shape], PointCloud(0.0)
    for frame in range(40 * fps + 1):
        position = flown(shape, frame / fps) + rng.normal(0, 0.02, 3) + (frame % 23 == 22)
        cloud.advance(frame / fps, ZERO)
        cloud.add(coordinates_of(segment, vector3(position)), 0.04)
        fit = cloud.fit() if frame % fps == 0 else None
    assert segment.shape is shape and fit.points == 40 * fps + 1
    assert fit.coordinates[1:] == pytest.approx([0.4, 0.8], abs=0.06)
    assert position_at(segment, fit.at(90.0)) == pytest.approx(flown(shape, 90.0), abs=0.3)
    velocity = (flown(shape, 40.001) - flown(shape, 39.999)) / 0.002
    assert velocity_at(segment, fit.coordinates, fit.rates) == pytest.approx(velocity, abs=0.006)


def test_a_reported_burn_shows_in_the_very_next_fit():
    cloud = PointCloud(0.0)
    for time in range(11):
        cloud.advance(time, (0.0, -0.1, 0.0) if time == 10 else ZERO)
        cloud.add((0.0, 0.1 * time - 0.05 * (time == 10), 0.0), 0.01)
        fit = cloud.fit()
    assert fit.rates[1] == pytest.approx(0, abs=0.002) and fit.coordinates[1] == pytest.approx(0.95, abs=0.005)


def test_the_thrust_that_keeps_a_circle_changes_no_rate():
    change = rate_change(SEGMENTS[Shape.CIRCLE], ZERO, (0, 0.4, 0), (-0.5 * 0.4**2 / 20, 0, 0), 0.5)
    assert change == pytest.approx(ZERO)

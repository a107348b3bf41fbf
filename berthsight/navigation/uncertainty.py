"""Errors of calibration, which are the same in every frame and so do not average away.

The filter is not told of them: it follows the biased poses. What each bias does to an answer is added to that answer's
covariance afterwards, as in a consider analysis. An *effect* is the error that one standard deviation of one bias
makes, and the covariance gains each effect's outer product.
"""

import math
from dataclasses import replace

import numpy as np

from berthsight.geometry.camera import Camera
from berthsight.geometry.pivot import pivot_of
from berthsight.geometry.pose import Pose
from berthsight.geometry.rotations import skew, turn_from_z
from berthsight.navigation.state import ChaserMotion, State
from berthsight.numerics.arrays import Array
from berthsight.sensors.uncertainty import LEFT_OVER_SHIFT, LEFT_OVER_TURN, Uncertainty
from berthsight.vision.measurement import Measurement, Recalibration

_AXES = np.eye(3)


def with_lens_error(measurement: Measurement, camera: Camera, uncertainty: Uncertainty | None) -> Measurement:
    """With the part in its covariance of the lens and of the mesh's size. No other bias touches one frame."""
    if uncertainty is None or not (uncertainty.focal_share or uncertainty.principal_point_px or uncertainty.mesh_share):
        return measurement
    pose, covariance = measurement.pose, measurement.covariance
    if pose is None or covariance is None or not np.isfinite(covariance).all():
        return measurement
    pivot = pivot_of(pose, covariance)
    effects = _about_origin(*_lens_effects(camera, uncertainty, pivot, pivot), pose.translation - pivot)
    return replace(measurement, covariance=covariance + effects.T @ effects)


def with_rig_error(measurement: Measurement, left: Recalibration) -> Measurement:
    if measurement.covariance is None:
        return measurement
    return replace(measurement, covariance=measurement.covariance + left.covariance)


class StateBiases:
    """Adds every bias to one stream's states. Their camera is then the one that the settings describe."""

    def __init__(self, camera: Camera, uncertainty: Uncertainty, chaser_from_camera: Pose, latency_s: float) -> None:
        self._camera, self._sigmas, self._latency_s = camera, uncertainty, latency_s
        self._chaser_from_camera, self._stated = chaser_from_camera, uncertainty != Uncertainty()
        self._pivot_body = np.zeros(3)

    def added(
        self,
        state: State | None,
        measurement: Measurement,
        motion: ChaserMotion | None,
        left: Recalibration | None = None,
    ) -> State | None:
        """`measurement` is the one that the filter was given. What a rig has `left` stands for the lens's errors."""
        if state and left:
            covariance, velocity = state.covariance.copy(), left.scale_share * state.velocity_camera_m_s
            covariance[:6, :6] += left.covariance
            covariance[9:, 9:] += np.outer(velocity, velocity)
            state = replace(state, covariance=covariance)
        if state is None or not self._stated:
            return state
        if state.age_s == 0 and measurement.pose is not None and measurement.covariance is not None:
            self._pivot_body = measurement.pose.inverse().apply(pivot_of(measurement.pose, measurement.covariance))
        mounting = self._chaser_from_camera
        rate = np.zeros(3) if motion is None else motion.rate_chaser_rad_s @ mounting.rotation
        centre = -mounting.translation @ mounting.rotation
        effects = self._of_chaser(state, rate, centre)
        effects = effects if left else np.vstack((self._of_lens(state, rate, centre), effects))
        return replace(state, covariance=state.covariance + effects.T @ effects)

    def _of_lens(self, state: State, rate: Array, centre: Array) -> Array:
        """(n, 12). `rate` and `centre` are the chaser's, in the camera's frame."""
        pivot, spin = state.pose.apply(self._pivot_body), state.pose.rotation @ state.angular_velocity_body_rad_s
        arm = state.pose.translation - pivot
        turns, shifts = _lens_effects(self._camera, self._sigmas, pivot, pivot)
        # A shift is linear in the pivot's place, so it changes as that does in the camera's turning frame.
        seen_velocity = state.velocity_camera_m_s - skew(spin) @ arm - skew(rate) @ (pivot - centre)
        drifts = _lens_effects(self._camera, self._sigmas, pivot, seen_velocity)[1] - shifts @ skew(rate)
        rates = _about_origin(turns @ skew(spin - rate), drifts - turns @ skew(arm) @ skew(spin), arm)
        return np.hstack((_about_origin(turns, shifts, arm), rates))

    def _of_chaser(self, state: State, rate: Array, centre: Array) -> Array:
        """(n, 12), of the mounting, the reported attitude and rate, and the time."""
        sigmas, origin, velocity = self._sigmas, state.pose.translation, state.velocity_camera_m_s
        spin, lever, none = state.pose.rotation @ state.angular_velocity_body_rad_s, origin - centre, 0 * _AXES
        seen_spin, seen_velocity = spin - rate, velocity - skew(rate) @ lever
        # With the axes turned, the chaser's own turning is taken out about the wrong one.
        misplaced = _about_origin(skew(rate), none, lever)
        turned = np.hstack((_AXES, skew(origin), skew(spin), skew(velocity)))
        return np.vstack(
            (
                sigmas.mounting_rad * turned,
                sigmas.mounting_m * np.hstack((none, _AXES, none, -skew(rate))),
                math.hypot(sigmas.mounting_rad, sigmas.attitude_rad) * np.hstack((none, none, misplaced)),
                sigmas.rate_rad_s * self._latency_s * np.hstack((_AXES, skew(lever), none, none)),
                sigmas.time_s * np.concatenate((seen_spin, seen_velocity, np.zeros(6))),
            )
        )


def _lens_effects(camera: Camera, sigmas: Uncertainty, pivot: Array, place: Array) -> tuple[Array, Array]:
    """(10, 3) turns about the pivot, and its shifts, for a target that is seen at `pivot` and lies at `place`.

    A longer focal length puts the pivot deeper, and a moved principal point puts it aside. Either way the target shows
    the camera the same face as before, and so turns with the line of sight.
    """
    range_m = max(math.hypot(*pivot), 1e-9)
    sight, depth_m = pivot / range_m, place[2]
    shares = sigmas.principal_point_px / camera.fx, sigmas.principal_point_px / camera.fy, sigmas.focal_share
    left_over = math.hypot(shares[0], shares[2]) * _AXES
    shifts = np.diag(shares) * depth_m
    if camera.lens == "fisheye":
        # Its pixels are angles, so its errors do not fade towards the rim, as depth does.
        aside, off_axis = max(math.hypot(*sight[:2]), 1e-9), math.acos(np.clip(sight[2], -1, 1))
        outwards = np.append(sight[2] * sight[:2] / aside, -aside)
        across = turn_from_z(sight).T[:2]
        shifts = np.vstack((across, sight - off_axis * outwards)) * np.array(shares)[:, None] * (place @ sight)
    return (
        np.vstack((-shifts @ skew(sight) / range_m, LEFT_OVER_TURN * left_over, 0 * _AXES, 0 * place)),
        np.vstack((shifts, 0 * _AXES, LEFT_OVER_SHIFT * (place @ sight) * left_over, sigmas.mesh_share * place)),
    )


def _about_origin(turns: Array, shifts: Array, arm: Array) -> Array:
    """(n, 6) rows of `[δθ, δt]`, from turns about a point and its shifts. `arm` is from that point to the origin."""
    return np.hstack((turns, shifts + turns @ skew(arm)))

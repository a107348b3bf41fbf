"""Guiding a chaser that does not report its motion, in the one frame that its camera can fix: the target's own.

A plan in the camera's frame would swing with each turn that guidance asked for, and be chased without end.
"""

import math
from dataclasses import replace

import numpy as np

from berthsight.geometry.rotations import exp_rotation, skew
from berthsight.guidance.advice import Correction, Manoeuvre
from berthsight.guidance.approach import Approach
from berthsight.navigation.state import OwnMotion, State
from berthsight.numerics.arrays import Array

# A chaser that seems to fly faster than this multiple of its limit, by three deviations, is by a target that tumbles.
_TOO_FAST = 1.5
# The share of a turn that is asked for. The rate is known only from past frames, and a whole turn would overshoot.
_TURN_SHARE = 0.5


def with_target_still(state: State, own: OwnMotion, approach: Approach) -> tuple[State, OwnMotion]:
    """With all the turning that the camera sees put down to the chaser; or as they are, if that cannot be so."""
    mounting, spin = approach.chaser_from_camera, state.pose.rotation @ state.angular_velocity_body_rad_s
    lever = skew(state.pose.translation + mounting.translation @ mounting.rotation)
    jacobian = np.eye(12)
    jacobian[6:9, 6:9], jacobian[9:, 6:9] = 0.0, lever
    velocity, covariance = state.velocity_camera_m_s + lever @ spin, jacobian @ state.covariance @ jacobian.T
    if math.hypot(*velocity) - 3 * math.sqrt(abs(covariance[9:, 9:].trace())) > _TOO_FAST * approach.limits.speed_m_s:
        return state, own
    rate, ahead = -mounting.rotation @ spin, state.pose.rotation.T @ mounting.rotation.T
    then = ahead @ exp_rotation(rate * (own.time_s - state.time_s))
    return (
        replace(state, velocity_camera_m_s=velocity, angular_velocity_body_rad_s=np.zeros(3), covariance=covariance),
        own._replace(plan_from_chaser=then, plan_from_chaser_ahead=ahead, rate_chaser_rad_s=rate),
    )


def as_changes(correction: Correction, rate: Array, measured: bool) -> Correction:
    """With rates as changes from the chaser's own.

    Only a measured frame shows how far the last turn has been flown. Any other would ask again, so asks for none.
    """

    def changed(manoeuvre: Manoeuvre) -> Manoeuvre:
        turn, change = _TURN_SHARE * manoeuvre.turn_chaser_rad, manoeuvre.rate_chaser_rad_s - rate
        return replace(manoeuvre, turn_chaser_rad=measured * turn, rate_chaser_rad_s=measured * change)

    return Correction(changed(correction.manoeuvre), correction.expires_s, changed(correction.fallback))

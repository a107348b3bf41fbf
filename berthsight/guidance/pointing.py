"""The attitude that keeps the camera on the target, and becomes the mated attitude near the port."""

import math

from berthsight.guidance.approach import Approach
from berthsight.guidance.port_geometry import Situation
from berthsight.navigation.vector import ZERO, Vector, Z, ramp


class Pointing:
    def __init__(self, approach: Approach) -> None:
        self._approach = approach
        mounting = approach.chaser_from_camera
        self._camera_m = Vector(*mounting.translation.tolist())
        self._boresight, self._right = (Vector(*mounting.rotation[:, axis].tolist()) for axis in (2, 0))
        mated = approach.chaser_from_mated.rotation.T @ mounting.rotation
        self._mated_boresight, self._mated_right = (Vector(*mated[:, axis].tolist()) for axis in (2, 0))

    def command(self, now: Situation) -> tuple[Vector, Vector]:
        """The turn from the present attitude, and the inertial rate, in the port's axes and within the limit."""
        a, axes = self._approach, now.chaser_axes
        boresight = axes.outward(self._boresight)
        sight = (now.offset + axes.outward(self._camera_m)) * -1.0
        # Seen from the target, so that a chaser which is pointing badly is not taken to be off the axis.
        off_axis_rad = now.offset.angle_to(a.on_axis(abs(now.offset)))
        lined_up = ramp(off_axis_rad, 0.7, 0.35)
        mated = ramp(off_axis_rad, 0.35, 0.2) * ramp(now.centre.z - a.mated_centre.z, *self._blend_ranges_m())
        mated_boresight = self._mated_boresight
        if not a.plan.match_roll and mated:
            tilt = Vector(*now.error.misalignment_rad.tolist())
            mated_boresight = (boresight - tilt.cross(boresight)).unit()
        aim = (sight.unit() * (1 - mated)).plus(mated_boresight, mated).unit()
        axis = boresight.cross(aim)
        swing = axis.unit() * math.atan2(abs(axis), boresight.dot(aim))

        # The middle of the target moves across the view as the chaser's inertial velocity carries it.
        velocity = now.velocity + now.spin.cross(now.offset)
        sweep = now.offset.cross(velocity) * (1 / max(now.offset.dot(now.offset), 1e-12))
        rate = (sweep * (1 - mated)).plus(now.spin.across(aim), mated).plus(aim, lined_up * now.spin.dot(aim))
        rate = rate.limited(a.limits.rate_rad_s)

        most_rad = a.limits.rate_rad_s * a.limits.lifetime_s
        swing, twist = swing.limited(most_rad), ZERO
        if a.plan.match_roll and lined_up and aim.dot(Z) < 0:
            right, wanted = axes.outward(self._right).across(aim), self._mated_right.across(aim)
            roll_rad = math.atan2(right.cross(wanted).dot(aim), right.dot(wanted))
            # Keeping the target in view comes first; the roll has what is left.
            twist = (boresight * (lined_up * roll_rad)).limited(math.sqrt(max(most_rad**2 - swing.dot(swing), 0.0)))
        return swing + twist, rate

    def _blend_ranges_m(self) -> tuple[float, float]:
        return 3 * self._approach.final_range_m, 1.3 * self._approach.final_range_m

"""What free hinges add to the edge fit: a row of the Jacobian each, after the pose's six."""

from berthsight.fitting.edges.search_lines import SearchLines
from berthsight.geometry.joints import AXIS, DRIVE, POINT
from berthsight.numerics.arrays import Array
from berthsight.numerics.kernels import kernel
from berthsight.numerics.vectors import cross, minus, rotate, take, transform


@kernel
def fill_hinge_rows(
    lines: SearchLines, count: int, points: Array, joints: Array, rotation: Array, translation: Array, pivot: Array
) -> None:
    """A leaf's turn is a turn about the pivot and a shift, so its row follows from the pose's."""
    jacobian = lines.jacobian
    for row in range(6, len(jacobian)):
        for i in range(count):
            jacobian[row, i] = 0
    for leaf in range(len(joints)):
        axis = rotate(rotation, take(joints[leaf], AXIS))
        shift = cross(axis, minus(take(pivot, 0), transform(rotation, translation, take(joints[leaf], POINT))))
        row = 6 + int(joints[leaf, DRIVE])
        for i in range(count):
            if points[int(lines.point[i]), -1] == leaf + 1:
                for k in range(3):
                    jacobian[row, i] += jacobian[k, i] * axis[k] + jacobian[3 + k, i] * shift[k]


@kernel
def set_hinges_apart(jacobian: Array, gains: Array, weights: Array, count: int, forms: Array) -> None:
    """Put each angle's own support on the diagonals of `forms`, and take from the pose's rows what it can make up for.

    So a wing lends no support to a turn of the bus about that wing's line. No line has two hinges, so one pass does.
    """
    for hinge in range(6, len(jacobian)):
        row = jacobian[hinge]
        gained = total = 0.0
        for i in range(count):
            gained, total = gained + gains[i] * row[i] ** 2, total + weights[i] * row[i] ** 2
        forms[0, hinge, hinge], forms[1, hinge, hinge] = gained, total
        for axis in range(6):
            shared = 0.0
            for i in range(count):
                shared += weights[i] * row[i] * jacobian[axis, i]
            for i in range(count):
                jacobian[axis, i] -= shared / (total + 1e-9) * row[i]

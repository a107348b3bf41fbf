"""Three-vectors inside kernels, as tuples, which cost no allocation."""

from berthsight.geometry.arrays import Array, inlined

Triple = tuple[float, float, float]


@inlined
def take(values: Array, start: int) -> Triple:
    return values[start], values[start + 1], values[start + 2]


@inlined
def put(values: Array, start: int, a: Triple) -> None:
    values[start], values[start + 1], values[start + 2] = a


@inlined
def plus(a: Triple, b: Triple, times: float) -> Triple:
    """`a + times * b`."""
    return a[0] + times * b[0], a[1] + times * b[1], a[2] + times * b[2]


@inlined
def dot(a: Triple, b: Triple) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inlined
def cross(a: Triple, b: Triple) -> Triple:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@inlined
def unit(axis: int) -> Triple:
    return 1.0 * (axis == 0), 1.0 * (axis == 1), 1.0 * (axis == 2)


@inlined
def apply(matrix: Array, a: Triple) -> Triple:
    """`matrix[:3, :3] @ a`."""
    return (
        matrix[0, 0] * a[0] + matrix[0, 1] * a[1] + matrix[0, 2] * a[2],
        matrix[1, 0] * a[0] + matrix[1, 1] * a[1] + matrix[1, 2] * a[2],
        matrix[2, 0] * a[0] + matrix[2, 1] * a[1] + matrix[2, 2] * a[2],
    )


@inlined
def undo(matrix: Array, a: Triple) -> Triple:
    """`matrix[:3, :3].T @ a`."""
    return (
        matrix[0, 0] * a[0] + matrix[1, 0] * a[1] + matrix[2, 0] * a[2],
        matrix[0, 1] * a[0] + matrix[1, 1] * a[1] + matrix[2, 1] * a[2],
        matrix[0, 2] * a[0] + matrix[1, 2] * a[1] + matrix[2, 2] * a[2],
    )


@inlined
def put_column(matrix: Array, row: int, column: int, a: Triple) -> None:
    matrix[row, column], matrix[row + 1, column], matrix[row + 2, column] = a

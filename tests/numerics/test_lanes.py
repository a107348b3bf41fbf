"""Each operation on lanes against NumPy's on the same numbers."""

import numba
import numpy as np
import pytest

from berthsight.numerics import lanes
from berthsight.numerics.lanes import WIDTH, load, store, where

RNG = np.random.default_rng(0)
ONE, OTHER = RNG.normal(0, 9, (2, WIDTH)).astype(np.float32)
PLACES = RNG.permutation(20)[:WIDTH].astype(np.int32)


def arithmetic(a, b):
    return a + b, a - 2, 3 * a, a / b, -a, abs(a), np.sqrt(a * a), np.ceil(a)


@numba.njit
def worked_out(one, other):
    rows, a, b = np.empty((12, WIDTH), np.float32), load(one, 0), load(other, 0)
    results = (a + b, a - 2, 3 * a, a / b, -a, abs(a), np.sqrt(a * a), np.ceil(a), min(a, b), max(a, 0.5))
    for row, result in enumerate((*results, where((a < b) & ~(a >= 1), a, 7), lanes.floats(lanes.truncated(a)))):
        store(rows, (row, 0), result)
    return rows, lanes.total(a), lanes.bits(a > b)


def test_every_lane_is_worked_out_as_numpy_does():
    rows, total, bits = worked_out(ONE, OTHER)
    chosen = np.minimum(ONE, OTHER), np.maximum(ONE, 0.5), np.where((ONE < OTHER) & (ONE < 1), ONE, 7), np.trunc(ONE)
    assert np.array_equal(rows, [*arithmetic(ONE, OTHER), *chosen])
    assert total == pytest.approx(ONE.sum(), abs=1e-4)
    assert bits == np.packbits(ONE > OTHER, bitorder="little")[0]


def test_min_and_max_give_their_second_operand_for_a_nan():
    rows, _, bits = worked_out(np.full(WIDTH, np.nan, np.float32), OTHER)
    assert np.array_equal(rows[8], OTHER) and (rows[9] == 0.5).all() and bits == 0


@numba.njit
def moved(doubles, bytes_, places):
    at, rows, scattered = load(places, 0), np.empty((2, WIDTH), np.int32), np.zeros(20, np.float32)
    store(rows, (0, 0), lanes.gather(bytes_, at))
    store(rows, (1, 0), lanes.gather_words(bytes_, at))
    lanes.scatter(scattered, at, lanes.gather(doubles, at))
    listed = np.full(3 + WIDTH, -1, np.int32)
    return rows, scattered, listed[: lanes.append_set(listed, 3, 100, at > 9)]


def test_lanes_are_gathered_scattered_and_listed():
    doubles, bytes_ = RNG.normal(size=20), RNG.integers(0, 256, 23, dtype=np.uint8)
    (single, words), scattered, listed = moved(doubles, bytes_, PLACES)
    assert np.array_equal(single, bytes_[PLACES])
    assert words.tolist() == [int.from_bytes(bytes_[at : at + 4], "little", signed=True) for at in PLACES]
    assert np.array_equal(scattered, np.where(np.isin(range(20), PLACES), doubles.astype(np.float32), 0))
    assert listed.tolist() == [-1, -1, -1, *(100 + np.flatnonzero(PLACES > 9))]


@pytest.mark.parametrize("count", [0, 5, 16, 75])
def test_the_dot_product_equals_numpys(count):
    one, other = np.random.default_rng(0).normal(size=(2, 80)).astype(np.float32)
    assert lanes.dot(one, other, count) == pytest.approx(one[:count] @ other[:count], abs=1e-5)

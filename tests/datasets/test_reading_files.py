import struct
from types import SimpleNamespace

import cv2
import numpy as np
import pytest
import trimesh
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from berthsight import Camera, InputError, Narrowing, Sensor
from berthsight.datasets.readings.depth import ScaledDepthSensor
from berthsight.datasets.readings.reading_files import read_reading
from berthsight.datasets.readings.reading_messages import reading_of

LENS = Camera.centred(3, 2, 4.0)
LIDAR, FINDER, DEPTH = Sensor("lidar", "lidar"), Sensor("finder", "range"), Sensor("tof", "depth", camera=LENS)
POINTS = np.array([[1.5, -2, 3], [1.5, 0.25, 3], [1.5, 7, 3], [1.5, np.nan, 3]], np.float32)
METRES = np.array([[0, 0.5, 1.25], [20, 2, 0]], np.float32)
PCD = "#\nFIELDS ring x y _ z\nSIZE 2 4 4 1 8\nTYPE U F F U F\nCOUNT 1 1 1 2 1\nWIDTH 2\nHEIGHT 2\nPOINTS 4\nDATA "
PLY = (
    "ply\nformat ascii 1.0\nelement vertex 2\n"
    + "".join(f"property float {name}\n" for name in "ixyz")
    + "end_header\n"
)


def read(folder, sensor, name, content):
    path = folder / name
    if isinstance(content, str | bytes):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
    else:
        np.save(path, content) if name.endswith(".npy") else cv2.imwrite(str(path), content)
    return read_reading(sensor, path)


def compressed_pcd():
    """The rings are a literal and a short copy that overlaps itself, and the x's a literal and a long one."""
    y, z = POINTS[:, 1].tobytes(), struct.pack("<d", 3)
    packed = b"\x00\x00\xa0\x00" + b"\x03" + struct.pack("<f", 1.5) + b"\xe0\x03\x03"
    packed += b"\x1f" + y + bytes(8) + z + b"\xe0\x0f\x07"
    return f"{PCD}binary_compressed\n".encode() + struct.pack("<II", len(packed), 80) + packed


def test_every_format_of_points_gives_the_same_ones(tmp_path):
    records = np.zeros(4, [("ring", "<u2"), ("x", "<f4"), ("y", "<f4"), ("_", "u1", 2), ("z", "<f8")])
    records["x"], records["y"], records["z"] = POINTS.T
    files = {
        "rows.npy": POINTS.astype(float),
        "image.npy": POINTS.reshape(2, 2, 3),
        "records.npy": records,
        "text.pcd": f"{PCD}ascii\n" + "".join(f"9 {x} {y} 0 0 {z}\r\n" for x, y, z in POINTS),
        "binary.pcd": f"{PCD}binary\n".encode() + records.tobytes(),
        "compressed.pcd": compressed_pcd(),
        "text.PLY": PLY.replace("vertex 2", "vertex 4") + "".join(f"9 {x} {y} {z}\n" for x, y, z in POINTS),
    }
    for name, content in files.items():
        assert_array_equal(read(tmp_path, LIDAR, name, content), POINTS, name, strict=True)
    assert_array_equal(
        read(tmp_path, LIDAR, "binary.ply", trimesh.PointCloud(POINTS[:3]).export(file_type="ply")), POINTS[:3]
    )
    assert read(tmp_path, LIDAR, "none.ply", PLY.replace("vertex 2", "vertex 0")).shape == (0, 3)


@given(st.integers(len(PCD) + 18, len(compressed_pcd()) - 1), st.integers(0, 255))
def test_damaged_compression_is_refused_or_gives_as_many_points(tmp_path, place, byte):
    content = bytearray(compressed_pcd())
    content[place] = byte
    try:
        assert read(tmp_path, LIDAR, "a.pcd", bytes(content)).shape == (4, 3)
    except InputError as error:
        assert "a.pcd" in str(error)


def test_whole_numbers_are_millimetres_and_others_metres_unless_the_sensor_has_a_unit(tmp_path):
    millimetres = np.uint16(1000 * METRES)
    millimetres[1, 2] = 65535
    for name, stored in {"a.png": millimetres, "a.npy": millimetres, "a.tif": METRES, "b.npy": METRES}.items():
        assert_allclose(read(tmp_path, DEPTH, name, stored), METRES, rtol=1e-6)
    fifths = ScaledDepthSensor("tof", "depth", camera=LENS, depth_unit_m=0.0002)
    assert_allclose(read(tmp_path, fifths, "a.png", millimetres), METRES / 5, rtol=1e-6)


def test_a_range_is_one_number_and_a_miss_is_none(tmp_path):
    files = {"a.npy": np.float64(12.5), "a.txt": "\ufeff1.25e1\r\n", "b.npy": np.nan, "b.txt": "NaN", "c.txt": "0"}
    assert [read(tmp_path, FINDER, *each) for each in files.items()] == [12.5, 12.5, None, None, None]


@pytest.mark.parametrize(
    ("sensor", "name", "content", "cause"),
    [
        (LIDAR, "a.npy", POINTS.T, r"must be \(n, 3\)"),
        (LIDAR, "a.npy", 1e4 * POINTS[:3], "millimetres"),
        (LIDAR, "a.npy", np.array([{}]), "not an array of numbers"),
        (LIDAR, "a.las", "1", "end in .npy, .pcd, .ply"),
        (LIDAR, "a.ply", PLY + "9 1 2 3\n", "cut short"),
        (LIDAR, "a.ply", PLY + "9 1 2 3\n9 1 2\n", "cut short"),
        (LIDAR, "a.ply", PLY.replace("vertex 2", "vertex 9000000000"), "the most is 2,000,000"),
        (LIDAR, "a.pcd", f"{PCD}ascii\n9 1 2 0 0 3\n", "1 rows of 6"),
        (LIDAR, "a.pcd", f"{PCD}binary\n123", "cut short"),
        (LIDAR, "a.pcd", PCD.replace(" z", " w") + "binary\n", "FIELDS with x, y and z"),
        (LIDAR, "a.pcd", PCD.replace("1 2 1", "1 99999999 1") + "binary_compressed\n", "256 MB"),
        (DEPTH, "a.png", np.ones((2, 3), np.uint8), "a picture of the depth"),
        (DEPTH, "a.png", np.ones((3, 2), np.uint16), "2x3, but the calibration is for 3x2"),
        (DEPTH, "a.png", b"\x89PNG", "not a depth image"),
        (FINDER, "a.txt", "1,250", "with a decimal point"),
    ],
    ids=lambda value: value[:16] if isinstance(value, str) else "",
)
def test_a_bad_file_is_refused_by_name_and_cause(tmp_path, sensor, name, content, cause):
    with pytest.raises(InputError, match=f"{name}.*{cause}"):
        read(tmp_path, sensor, name, content)


def message(sensor, **fields):
    return reading_of(sensor, SimpleNamespace(**fields), Narrowing(), "/topic")


def test_depth_messages_of_each_encoding_give_metres():
    millimetres, image = np.uint16(1000 * METRES), {"width": 3, "height": 2, "step": 0}
    # Inverse depths as compressed_depth_image_transport codes them, with a quantisation of 100 and a limit of 30 m.
    scale, offset = 100.0 * 101, 1 - 100.0 * 101 / 30
    inverse = np.where(METRES > 0, scale / np.maximum(METRES, 0.1) + offset, 0).round().astype(np.uint16)
    header, png = struct.pack("<iff", 0, scale, offset), lambda pixels: cv2.imencode(".png", pixels)[1].tobytes()
    for fields in (
        image | {"encoding": "16UC1", "is_bigendian": 1, "data": millimetres.astype(">u2").tobytes()},
        image | {"encoding": "32FC1", "is_bigendian": 0, "data": METRES.tobytes()},
        {"format": "16UC1; compressedDepth png", "data": header + png(millimetres)},
        {"format": "32FC1; compressedDepth", "data": header + png(inverse)},
    ):
        assert_allclose(message(DEPTH, **fields), METRES, rtol=1e-3)
    with pytest.raises(InputError, match="only png"):
        message(DEPTH, format="16UC1; compressedDepth rvl", data=header + bytes(20))


def test_a_cloud_is_read_by_its_fields_through_padding():
    rows = [b"".join(struct.pack(">2xdff", z, x, y) for x, y, z in pair) + b"pad" for pair in POINTS.reshape(2, 2, 3)]
    places = ("z", 2, 8), ("x", 10, 7), ("y", 14, 7)
    fields = [SimpleNamespace(name=name, offset=offset, datatype=kind) for name, offset, kind in places]
    cloud = {"width": 2, "height": 2, "fields": fields, "is_bigendian": True, "point_step": 18, "row_step": 39}
    assert_array_equal(message(LIDAR, **cloud, data=b"".join(rows)), POINTS)
    with pytest.raises(InputError, match="39 bytes in rows of 39 cannot hold 2x2"):
        message(LIDAR, **cloud, data=rows[0])


def test_a_range_at_or_beyond_its_limits_is_a_miss():
    found = [message(FINDER, min_range=0.2, max_range=40, range=each) for each in (12.5, 0.1, 40, np.inf, -np.inf)]
    assert found == [12.5, None, None, None, None] and message(FINDER, min_range=0, max_range=0, range=7.0) == 7

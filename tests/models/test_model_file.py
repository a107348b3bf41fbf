"""The model file: what is stored comes back, and anything else is refused by name."""

import hashlib
import io
import zipfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scenes import CAMERA, frame_of, is_near, pose_of, turning

import berthsight
from berthsight import InputError
from berthsight.models.confidence import DEFAULT_MONITOR, Monitor
from berthsight.models.model import without_markers, without_network
from berthsight.models.model_file import FORMAT_VERSION

RELEASED = Path(__file__).parents[1] / "fixtures" / "model_v1.model"
WITH_NETWORK = RELEASED.with_name("model_v2.model")
WITH_HINGES = RELEASED.with_name("model_v2_hinges.model")
WITH_TOLERANCES = RELEASED.with_name("model_v3.model")
VERSION_AT, PAYLOAD_AT = 16, 52


@pytest.fixture(scope="module")
def small():
    return berthsight.load(RELEASED)


def test_a_model_of_format_one_opens_whole_and_finds_its_target(small):
    assert (small.name, [port.name for port in small.ports]) == ("telescope", ["aft"])
    assert small.trees.rules(0)[0].startswith("bin ")
    truth = pose_of(small)
    assert is_near(berthsight.estimate(small, CAMERA, frame_of(small, truth)), truth)


def test_saving_what_was_loaded_gives_the_same_model(small, tmp_path):
    berthsight.save(small, tmp_path / "copy")
    with zipfile.ZipFile(RELEASED) as before, zipfile.ZipFile(tmp_path / "copy") as after:
        assert {name: before.read(name) for name in before.namelist()} == {n: after.read(n) for n in after.namelist()}


@given(st.data())
def test_any_cut_or_changed_byte_is_refused(tmp_path_factory, chosen):
    content = bytearray(RELEASED.read_bytes())
    at = chosen.draw(st.integers(0, PAYLOAD_AT) | st.integers(0, len(content) - 1))
    if chosen.draw(st.booleans()):
        del content[at:]
    else:
        content[at] ^= chosen.draw(st.integers(1, 255))
    path = tmp_path_factory.getbasetemp() / "broken.model"
    path.write_bytes(content)
    with pytest.raises(InputError, match=r"broken\.model (is damaged|is not a Berthsight model|has model format)"):
        berthsight.load(path)


def test_a_newer_format_says_to_upgrade(tmp_path):
    content = bytearray(RELEASED.read_bytes())
    content[VERSION_AT] = FORMAT_VERSION + 1
    (tmp_path / "new").write_bytes(content)
    with pytest.raises(InputError, match=rf"format {FORMAT_VERSION + 1}.*upgrade"):
        berthsight.load(tmp_path / "new")


@pytest.mark.parametrize(
    ("part", "name", "spoil"),
    [
        ("mesh", "faces", lambda array: array + 10**6),
        ("edges", "wings", lambda array: array[:5]),
        ("trees", "children", lambda array: 0 * array),
        ("views", "edge_points", lambda array: array[:, :3]),
        ("views", "surface_points", lambda array: np.nan * array),
        ("calibration", "fit_weights", lambda array: array.astype(np.float32)),
    ],
)
def test_arrays_that_would_mislead_a_kernel_are_refused_despite_a_right_checksum(small, tmp_path, part, name, spoil):
    record = getattr(small, part)
    berthsight.save(replace(small, **{part: replace(record, **{name: spoil(getattr(record, name))})}), tmp_path / "bad")
    with pytest.raises(InputError, match="is damaged"):
        berthsight.load(tmp_path / "bad")


def test_a_pickled_array_is_not_loaded(tmp_path):
    np.save(pickled := io.BytesIO(), np.array([{}]), allow_pickle=True)
    with zipfile.ZipFile(RELEASED) as source, zipfile.ZipFile(payload := io.BytesIO(), "w") as changed:
        for name in source.namelist():
            changed.writestr(name, pickled.getvalue() if name == "0.npy" else source.read(name))
    header = RELEASED.read_bytes()[: VERSION_AT + 4] + hashlib.sha256(payload.getvalue()).digest()
    (tmp_path / "pickled").write_bytes(header + payload.getvalue())
    with pytest.raises(InputError, match="pickle"):
        berthsight.load(tmp_path / "pickled")


def test_a_failed_write_leaves_the_old_file_whole(small, tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    (tmp_path / "old").write_bytes(b"old")
    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(InputError, match="No space left"):
        berthsight.save(small, tmp_path / "old")
    assert [(path.name, path.read_bytes()) for path in tmp_path.iterdir()] == [("old", b"old")]


def test_a_model_of_format_two_opens_whole_and_without_its_network_is_one_of_format_one(tmp_path):
    model = berthsight.load(WITH_NETWORK)
    berthsight.save(model, tmp_path / "copy")
    with zipfile.ZipFile(WITH_NETWORK) as before, zipfile.ZipFile(tmp_path / "copy") as after:
        assert {name: before.read(name) for name in before.namelist()} == {n: after.read(n) for n in after.namelist()}
        assert {Path(name).suffix for name in before.namelist()} == {".json", ".npy"}
    berthsight.save(without_network(model), tmp_path / "plain")
    assert [path.read_bytes()[VERSION_AT] for path in (WITH_NETWORK, tmp_path / "plain")] == [2, 1]


@pytest.mark.parametrize(
    ("name", "spoil"),
    [
        ("kernels", lambda kernels: kernels[:-1]),
        ("kernels", lambda kernels: (kernels[0], np.nan * kernels[1], *kernels[2:])),
        ("kernels", lambda kernels: (kernels[0][:3], *kernels[1:])),
        ("biases", lambda biases: (*biases[:-1], biases[-1][:9])),
        ("region_centres_m", lambda centres: centres[:9]),
    ],
)
def test_a_damaged_network_is_refused_by_name(tmp_path, name, spoil):
    model = berthsight.load(WITH_NETWORK)
    network = replace(model.network, **{name: spoil(getattr(model.network, name))})
    berthsight.save(replace(model, network=network), tmp_path / "bad")
    with pytest.raises(InputError, match=r"bad is damaged: .*its network"):
        berthsight.load(tmp_path / "bad")


@pytest.mark.parametrize("path", [RELEASED, WITH_NETWORK])
def test_a_model_of_format_one_or_two_has_the_default_monitor_and_tracks(path):
    model = berthsight.load(path)
    assert np.array_equal(model.monitor.frame_weights, DEFAULT_MONITOR.frame_weights)
    assert np.array_equal(model.monitor.verified_weights, DEFAULT_MONITOR.verified_weights)
    pipeline = berthsight.Pipeline(model, CAMERA)
    for index in range(15):
        image, truth = turning(model, index / 2)
        found = pipeline.process(berthsight.Frame(image, index / 2), search=index == 0).measurement
        assert is_near(found, truth) and found.probability > 0.95


def test_a_model_of_format_three_opens_whole_with_its_monitor_and_its_tolerances_and_tracks(tmp_path):
    model = berthsight.load(WITH_TOLERANCES)
    assert (WITH_TOLERANCES.read_bytes()[VERSION_AT], model.name, model.ports[0].name) == (3, "telescope", "aft")
    assert model.monitor.frame_weights[:, -1] == pytest.approx([3.8136, 2.7984], abs=1e-4)
    assert model.monitor.verified_weights[:, 0] == pytest.approx([0.8024, 0.6458], abs=1e-4)
    by_the_port = model.mesh.vertices[model.mesh.faces, 0].min(axis=1) < -2.18
    assert model.tolerances_m == pytest.approx(np.where(by_the_port, 0.005, 0.01))
    berthsight.save(model, tmp_path / "copy")
    with zipfile.ZipFile(WITH_TOLERANCES) as before, zipfile.ZipFile(tmp_path / "copy") as after:
        assert {name: before.read(name) for name in before.namelist()} == {n: after.read(n) for n in after.namelist()}
    pipeline = berthsight.Pipeline(model, CAMERA)
    for index in range(8):
        image, truth = turning(model, index / 2)
        assert is_near(pipeline.process(berthsight.Frame(image, index / 2), search=index == 0).measurement, truth)


def test_a_model_of_format_three_opens_with_its_markers():
    (marker,) = berthsight.load(RELEASED.with_name("model_v3_markers.model")).markers
    assert (marker.family, marker.id, marker.side_m) == ("apriltag_36h11", 7, 0.4)
    assert np.array([marker.position_m, marker.axis, marker.up]).tolist() == [[-1, 0, 0.5], [-1, 0, 0], [0, 1, 0]]


@pytest.mark.parametrize("order", [1, -1])
def test_a_model_loses_only_its_network_or_only_its_markers_whichever_is_asked_for_first(order):
    markers = berthsight.load(RELEASED.with_name("model_v3_markers.model")).markers
    model = replace(berthsight.load(WITH_NETWORK), markers=markers)
    first, second = (without_network, without_markers)[::order]
    bare = second(first(model))
    assert (bare.network, bare.markers) == (None, ())
    assert without_network(model).markers == markers and without_markers(model).network is model.network


def test_a_fitted_monitor_comes_back(small, tmp_path):
    monitor = Monitor(DEFAULT_MONITOR.frame_weights + 0.25, DEFAULT_MONITOR.verified_weights - 0.125)
    berthsight.save(replace(small, monitor=monitor), tmp_path / "fitted")
    loaded = berthsight.load(tmp_path / "fitted").monitor
    assert np.array_equal(loaded.frame_weights, monitor.frame_weights)
    assert np.array_equal(loaded.verified_weights, monitor.verified_weights)


@pytest.mark.parametrize("name", ["frame_weights", "verified_weights"])
@pytest.mark.parametrize("spoil", [lambda array: array[:, 1:], lambda array: np.nan * array, lambda array: 1e3 * array])
def test_a_damaged_monitor_is_refused_by_name(small, tmp_path, name, spoil):
    monitor = replace(small.monitor, **{name: spoil(getattr(small.monitor, name))})
    berthsight.save(replace(small, monitor=monitor), tmp_path / "bad")
    with pytest.raises(InputError, match=r"bad is damaged: .*monitor"):
        berthsight.load(tmp_path / "bad")


def test_a_model_with_hinges_opens_whole(tmp_path):
    model = berthsight.load(WITH_HINGES)
    wing, door = model.hinges
    assert (wing.name, wing.is_endless, door.name, len(door.leaves[0].faces)) == ("wing", True, "door", 12)
    assert np.degrees([door.low_rad, door.angle_rad, door.high_rad]) == pytest.approx([0, 45, 110])
    berthsight.save(model, tmp_path / "copy")
    with zipfile.ZipFile(WITH_HINGES) as before, zipfile.ZipFile(tmp_path / "copy") as after:
        assert {name: before.read(name) for name in before.namelist()} == {n: after.read(n) for n in after.namelist()}


@pytest.mark.parametrize(
    "spoil",
    [
        lambda model: {"part_views": None},
        lambda model: {"hinges": model.hinges[:1]},
        lambda model: {"hinges": (model.hinges[0], replace(model.hinges[1], high_rad=np.nan))},
        lambda model: {"part_views": replace(model.part_views, edge_points=model.part_views.edge_points + 1)},
    ],
)
def test_hinges_that_would_mislead_a_kernel_are_refused(tmp_path, spoil):
    model = berthsight.load(WITH_HINGES)
    berthsight.save(replace(model, **spoil(model)), tmp_path / "bad")
    with pytest.raises(InputError, match=r"bad is damaged: .*(hinge|parts)"):
        berthsight.load(tmp_path / "bad")


def test_a_stated_tolerance_is_stored_and_needs_format_three(small, tmp_path):
    stated = np.linspace(0, 0.05, len(small.mesh.faces), dtype=np.float32)
    berthsight.save(replace(small, tolerances_m=stated), tmp_path / "stated")
    assert small.tolerances_m is None
    assert berthsight.load(tmp_path / "stated").tolerances_m.tolist() == stated.tolist()
    assert (tmp_path / "stated").read_bytes()[VERSION_AT] == 3


@pytest.mark.parametrize(("metres", "missing"), [(-0.01, 0), (np.nan, 0), (50, 0), (0.01, 1)])
def test_tolerances_that_are_not_of_the_mesh_are_refused(small, tmp_path, metres, missing):
    stated = np.full(len(small.mesh.faces) - missing, metres, np.float32)
    berthsight.save(replace(small, tolerances_m=stated), tmp_path / "bad")
    with pytest.raises(InputError, match=r"bad is damaged: .*its tolerances"):
        berthsight.load(tmp_path / "bad")

import cv2
import numpy as np
import pytest

from berthsight import InputError
from berthsight.datasets.frames import open_frames

PNG = cv2.imencode(".png", np.zeros((8, 8), np.uint8))[1].tobytes()
ELAPSED_MS = [0, 200, 400, 1000, 1200, 1400, 1600, 1800, 2000]
START_NS = 1_800_000_000_051_234_567
TIMES_NS = [START_NS + elapsed * 10**6 for elapsed in ELAPSED_MS]


def folder_of(folder, names):
    folder.mkdir(exist_ok=True)
    for name in names:
        (folder / name).write_bytes(PNG)
    return folder


def assert_timed(source, names):
    frames = list(source)
    assert [frame.name for frame in frames] == names and source.fps == pytest.approx(5, rel=1e-4)
    assert [frame.time_s for frame in frames] == pytest.approx(np.divide(ELAPSED_MS, 1000), abs=2e-6)
    return frames


@pytest.mark.parametrize(
    "name",
    [
        lambda ns: f"{ns}",
        lambda ns: f"cam0_{ns // 1000}",
        lambda ns: f"{ns // 10**6}_left",
        lambda ns: f"{ns / 1e9:.6f}",
        lambda ns: f"_Color_{ns / 1e6:.14f}",
        lambda ns: f"frame_{(ns - START_NS) / 1e6:.6f}ms",
        lambda ns: f"cam0_frame{TIMES_NS.index(ns) + 5}_{ns}",
        lambda ns: f"{TIMES_NS.index(ns):04d}-t{ns / 1e9:.6f}",
        lambda ns: f"{round(ns / 1e9, 2)}",
        lambda ns: f"{ns // 10**9}.{ns % 10**9}",
        lambda ns: f"{ns // 10**9}_{ns % 10**9 // 1000}",
        lambda ns: f"{ns // 10**9 % 100}.{ns % 10**9:09d}",
        lambda ns: f"2027-01-15T08-00-{ns // 10**9 % 100:02d}.{ns % 10**9 // 10**6:03d}",
    ],
)
def test_names_that_are_time_stamps_give_the_order_and_the_times(tmp_path, name, caplog):
    names = [f"{name(ns)}.png" for ns in TIMES_NS]
    assert_timed(open_frames(folder_of(tmp_path / "run", names)), names)
    assert not caplog.text
    assert [(frame.name, frame.time_s) for frame in open_frames(tmp_path / "run", 1)] == [
        *zip(names, range(9), strict=True)
    ]
    assert caplog.text.count("have gaps") == 1


@pytest.mark.parametrize(
    "names",
    [
        ["0000000000", "0000000001"],
        ["1.5", "1.10"],
        ["range_10.000000", "range_10.700000"],
        ["view_0.000000deg", "view_5.000000deg"],
        ["cam0_1800000000000", "cam1_1800000000001", "cam0_1800000000200", "cam1_1800000000201"],
        ["1800000000_1", "1800000000_2"],
        ["20270115080000", "20270115080001"],
    ],
)
def test_counts_are_not_taken_for_times(tmp_path, names):
    with pytest.raises(InputError, match="carry no times"):
        open_frames(folder_of(tmp_path / "run", [f"{name}.png" for name in names]))


def test_a_list_of_something_else_gives_no_times(tmp_path):
    (tmp_path / "images.csv").write_text("name,range_m\na.png,10.5\nb.png,11.5")
    with pytest.raises(InputError, match="carry no times"):
        open_frames(folder_of(tmp_path / "images", ["a.png", "b.png"]))


def test_fractions_that_could_be_read_two_ways_are_refused(tmp_path):
    with pytest.raises(InputError, match=r"ambiguous: in 1800000000\.51234567\.png"):
        open_frames(folder_of(tmp_path / "run", ["1800000000.51234567.png", "1800000000.251234567.png"]))


@pytest.mark.parametrize(
    ("folder", "file", "heading", "row"),
    [
        ("data", "data.csv", "#timestamp [ns],filename", lambda ns, name: f"{ns},{name}"),
        ("data", "data.csv", "#timestamp [ns];filename", lambda ns, name: f"{ns - START_NS};{name}"),
        ("rgb", "rgb.txt", "# color images\n# timestamp filename", lambda ns, name: f"{ns / 1e9:.6f} rgb/{name}"),
        ("images", "times.txt", "", lambda ns, name: f"{name[:-4]} {ns / 1e9:.6f} 20.5"),
        ("images", "images.csv", "gain;file;time_ms", lambda ns, name: f"7,5;{name};{(ns - START_NS) // 10**6},0"),
    ],
)
def test_a_list_gives_the_order_and_the_times_whatever_the_names(tmp_path, folder, file, heading, row, caplog):
    names = [f"{index:05d}.png" for index in range(9, 0, -1)]
    (tmp_path / file).write_text("\n".join([heading, *map(row, TIMES_NS, names)]))
    for given in (folder_of(tmp_path / folder, names), tmp_path):
        assert_timed(open_frames(given), names)
    assert not caplog.text
    (tmp_path / folder / names[2]).rename(tmp_path / folder / "stray.png")
    assert len(list(open_frames(tmp_path))) == 8 and "is not there" in caplog.text and "left out" in caplog.text
    assert len(list(open_frames(tmp_path, 5))) == 9


@pytest.mark.parametrize("row", [lambda ms: f"{ms / 1000:e}", lambda ms: f"2011-09-26 13:02:{ms / 1000:012.9f}"])
def test_a_column_of_times_goes_with_the_images_in_order(tmp_path, row):
    names = [f"{index:06d}.png" for index in range(9)]
    (tmp_path / "times.txt").write_text("\n".join(map(row, ELAPSED_MS)))
    assert_timed(open_frames(folder := folder_of(tmp_path / "image_0", names)), names)
    (folder / names[0]).unlink()
    with pytest.raises(InputError, match="9 times for 8 images"):
        open_frames(folder)


@pytest.mark.parametrize(
    ("rows", "cause"), [("1.8E+18,a.png\n1.8E+18,b.png", "same time"), ("1,a.png\n2,b.png", "no unit")]
)
def test_a_list_that_cannot_be_believed_is_refused_unless_the_rate_is_given(tmp_path, rows, cause):
    (tmp_path / "data.csv").write_text(rows)
    with pytest.raises(InputError, match=cause):
        open_frames(folder_of(tmp_path / "data", ["a.png", "b.png"]))
    assert len(list(open_frames(tmp_path / "data", 5))) == 2


def listed(folder, file, heading, row):
    """`row` is a format of a frame's `count`, `name`, elapsed `ms`, and Unix time in `s`, in `ns` and in `parts`."""
    names = [f"f{index}.png" for index in range(9)]
    rows = [
        row.format(count=count, name=name, ms=ms, s=f"{ns / 1e9:.6f}", ns=ns, parts=divmod(ns, 10**9))
        for count, (name, ms, ns) in enumerate(zip(names, ELAPSED_MS, TIMES_NS, strict=True))
    ]
    (folder / file).write_text("\n".join([heading, *rows]))
    return folder_of(folder / "run", names), names


@pytest.mark.parametrize(
    ("file", "heading", "row"),
    [
        *(
            ("run.csv", f"{time},file", "{ms}.0,{name}")
            for time in ("time_msec", "timeMs", "Time (milliseconds)", "time in ms", "elapsed_ms", "stamp/ms", "millis")
        ),
        ("run.csv", "# times are in milliseconds\ntime,file", "{ms}.0,{name}"),
        ("timestamps.txt", "# timecode format v2", "{ms}.000"),
        ("timestamps.txt", "# timestamp format v2", "{ms}"),
        ("run.csv", "exposure_time_us,timestamp,file", "500,{s},{name}"),
        ("run.csv", "file,timestamp,host_time_ms", "{name},{s},5"),
        ("run.csv", "file,ExposureTime,SensorTimestamp", "{name},50{count}.5,{ns}"),
        ("times.txt", "# id timestamp exposure time [ms]", "f{count} {s} 5.0"),
        ("run.txt", "# frame time_ms file", "{count} {ms} {name}"),
        ("run.txt", "# frame timestamp [ms] file", "{count} {ms} {name}"),
        ("run.txt", "# color images", "{ms}.0e-3 {name}"),
        ("run.txt", "# timestamps ms", "{ms}.0 {name}"),
        ("run.txt", "# time in ms", "{count} {ms}.0 {name}"),
        ("times.txt", "# list of timestamps", "f{count} {s} 5.{count}"),
        ("run.csv", "time [mS],file", "{ms}.0,{name}"),
        ("run.txt", "", "{count}.5 {s} {name}"),
        ("run.csv", "sec,nsec,file", "{parts[0]},{parts[1]},{name}"),
        ("run.csv", "time_s,time_ns,file", "{s},{ns},{name}"),
        ("run.txt", "", "{parts[0]}.{parts[1]} {name}"),
        ("timestamps.csv", "stamp.sec,stamp.nanosec", "{parts[0]},{parts[1]}"),
        ("timestamps.csv", "frame,time_ms", "{count},{ms}"),
        ("timestamps.csv", "time_ms", "{ms},0"),
        ("timestamps.csv", "", "{count},{ns}"),
        ("times.txt", "", "{count} {s}"),
        ("times.txt", "# frame times", "{s}"),
    ],
)
def test_a_lists_times_come_from_their_own_column_and_in_its_unit(tmp_path, file, heading, row, caplog):
    folder, names = listed(tmp_path, file, heading, row)
    assert_timed(open_frames(folder), names)
    assert not caplog.text


@pytest.mark.parametrize(
    ("file", "heading", "row"),
    [
        ("run.csv", "range_m,file", "{ms}.5,{name}"),
        ("run.csv", "file,exposure_time_ms", "{name},{ms}.5"),
        ("data.csv", "id,file,range_m", "{count},{name},{ms}.5"),
        ("data.csv", "", "{count},{name},{ms}.5"),
        ("timestamps.csv", "", "{count},{ms}"),
    ],
)
def test_numbers_that_are_not_plainly_times_are_not_taken_for_them(tmp_path, file, heading, row):
    with pytest.raises(InputError, match="--fps"):
        open_frames(listed(tmp_path, file, heading, row)[0])


def test_a_list_that_is_out_of_order_keeps_its_decimals(tmp_path):
    (tmp_path / "run.txt").write_text("0.5 a.png\n0.25 b.png")
    frames = open_frames(folder_of(tmp_path / "run", ["a.png", "b.png"]))
    assert [(frame.name, frame.time_s) for frame in frames] == [("b.png", 0), ("a.png", 0.25)]

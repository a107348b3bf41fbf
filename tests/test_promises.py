"""Every release's public names, arguments, flags, JSON keys and proto fields are still there, and mean the same."""

import dataclasses
import enum
import json
from pathlib import Path
from typing import Annotated, Literal

import promises
import pytest
import typer
from google.protobuf import descriptor_pb2, descriptor_pool, text_format

RELEASES = sorted(promises.FIXTURES.glob("promises_*.json"))


@pytest.fixture(scope="module")
def present():
    return json.loads(promises.as_text(promises.snapshot()))


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_a_release_s_promises_are_kept(release, present):
    assert promises.breaks(json.loads(release.read_text()), present) == []


def test_the_first_release_is_among_them():
    assert promises.FIXTURES / "promises_1.0.0.json" in RELEASES


def test_the_keys_of_every_command_with_json_are_recorded(present):
    assert present["json"].keys() == {name for name, flags in present["commands"].items() if "--json" in flags}


def defined(source):
    names = {"__name__": __name__, "dataclasses": dataclasses, "enum": enum, "typer": typer, "Path": Path}
    names |= {"Annotated": Annotated, "Literal": Literal}
    exec(source, names)
    return names


def python_of(source):
    names = defined(source)
    return promises.python_promises({name: names[name] for name in names["public"]})


def commands_of(source):
    return promises.command_promises(defined(source)["app"])


def json_of(source):
    return promises.json_promises([json.loads(source)])


def proto_of(source):
    pool = descriptor_pool.DescriptorPool()
    pool.Add(text_format.Parse(source, descriptor_pb2.FileDescriptorProto()))
    return promises.proto_promises([pool.FindFileByName("a.proto")])


SOURCES = {
    python_of: """
def find(model, image, fast=False, *, seed=0): ...
class Refused(ValueError): ...
class Stage(enum.StrEnum):
    TRACK = "track"
@dataclasses.dataclass
class Plan:
    range_m: float
    speed: float = 0.1
    holds: list = dataclasses.field(default_factory=lambda: [5])
    def at(self, time_s): ...
    @property
    def length(self): ...
public = ["find", "Refused", "Stage", "Plan"]
""",
    commands_of: """
app = typer.Typer(add_completion=False)
@app.command()
def track(model: Path, fps: float = 5.0, method: Literal["auto", "signature"] = "auto"): ...
@app.command()
def serve(port: Annotated[int, typer.Option("--port", "-p")] = 1): ...
@app.command()
def demo(): ...
""",
    json_of: '{"valid": true, "error": null, "rivals": [{"probability": 0.5}], "contact": {"roll_deg": 1}}',
    proto_of: """
name: "a.proto" syntax: "proto3"
message_type { name: "Pose" field { name: "x" number: 1 type: TYPE_DOUBLE label: LABEL_OPTIONAL } }
message_type { name: "Empty" }
enum_type { name: "Phase" value { name: "NONE" number: 0 } value { name: "HOLD" number: 1 } }
service { name: "Vision" method { name: "Track" input_type: ".Empty" output_type: ".Pose" server_streaming: true } }
""",
}


def breaks_after(promises_of, old, new):
    source = SOURCES[promises_of]
    assert source.count(old) == 1
    return promises.breaks(promises_of(source), promises_of(source.replace(old, new)))


@pytest.mark.parametrize(
    ("promises_of", "old", "new", "said"),
    [
        (python_of, '"find", ', "", "find has gone"),
        (python_of, "image,", "frame,", "find image has gone"),
        (python_of, "model, image", "image, model", "find model was 0, and is now 1"),
        (python_of, "fast=False, *", "*, fast=False", "find fast was 2, and is now 'keyword-only'"),
        (python_of, "model,", "model, /,", "find model was 0, and is now 'positional-only 0'"),
        (python_of, "seed=0", "seed=1", "find seed= was 0, and is now 1"),
        (python_of, "seed=0", "seed", "find now requires seed"),
        (python_of, "seed=0", "seed=0, camera", "find now requires camera"),
        (python_of, "(ValueError)", "(Exception)", "Refused (is a) ValueError has gone"),
        (python_of, "TRACK", "TRACKED", "Stage TRACK has gone"),
        (python_of, '"track"', '"tracked"', "Stage TRACK was 'track', and is now 'tracked'"),
        (python_of, "speed:", "rate:", "Plan speed has gone"),
        (python_of, "speed:", "rate: float = 0\n    speed:", "Plan () speed was 1, and is now 2"),
        (python_of, "[5]", "[6]", "Plan () holds= was [5], and is now [6]"),
        (python_of, "def at", "def on", "Plan at has gone"),
        (python_of, "time_s)", "time_s, rate)", "Plan at now requires rate"),
        (python_of, "    @property\n", "", "Plan length was 'attribute'"),
        (commands_of, "def serve", "def listen", "serve has gone"),
        (commands_of, "fps", "rate", "track --fps has gone"),
        (commands_of, ', "-p"', "", "serve -p has gone"),
        (commands_of, "5.0", "6.0", "track --fps default was 5.0, and is now 6.0"),
        (commands_of, "float = 5.0", "int = 5", "track --fps takes was"),
        (commands_of, '"signature"', '"outline"', "track --method choices signature has gone"),
        (commands_of, "model: Path,", "model: Path, images: Path,", "track now requires argument 2"),
        (commands_of, "] = 1", "]", "serve now requires --port"),
        (json_of, '"valid"', '"good"', "valid has gone"),
        (json_of, '"error": null, ', "", "error has gone"),
        (json_of, "probability", "chance", "rivals[].probability has gone"),
        (json_of, "roll_deg", "roll_rad", "contact.roll_deg has gone"),
        (json_of, "true", "1", "valid boolean has gone"),
        (proto_of, '"x"', '"y"', "Pose x has gone"),
        (proto_of, "1 type", "2 type", "Pose x was 'double = 1', and is now 'double = 2'"),
        (proto_of, "DOUBLE", "FLOAT", "Pose x was 'double = 1', and is now 'float = 1'"),
        (proto_of, "OPTIONAL", "REPEATED", "Pose x was 'double = 1', and is now 'repeated double = 1'"),
        (proto_of, '"HOLD"', '"WAIT"', "Phase HOLD has gone"),
        (proto_of, '"HOLD" number: 1', '"HOLD" number: 2', "Phase HOLD was 1, and is now 2"),
        (proto_of, '"Track"', '"Follow"', "Vision Track has gone"),
        (proto_of, '".Empty"', '".Pose"', "Vision Track was '(Empty) returns (stream Pose)'"),
        (proto_of, "true", "false", "Vision Track was '(Empty) returns (stream Pose)'"),
    ],
)
def test_each_kind_of_break_is_named(promises_of, old, new, said):
    assert any(line.startswith(said) for line in breaks_after(promises_of, old, new))


@pytest.mark.parametrize(
    ("promises_of", "old", "new"),
    [
        (python_of, "public = [", 'def more(): ...\npublic = ["more", '),
        (python_of, "*, seed=0", "threads=1, *, mask=None, seed=0"),
        (python_of, "image,", "image=None,"),
        (python_of, "    TRACK", '    NETWORK = "network"\n    TRACK'),
        (python_of, "    def at", "    roll: bool = True\n    def to(self, end): ...\n    def at"),
        (
            commands_of,
            "def demo(): ...",
            "def demo(fast: bool = False): ...\n@app.command()\ndef ros(model: Path): ...",
        ),
        (commands_of, '"signature"', '"network", "signature"'),
        (json_of, '"error": null', '"error": "cut short", "hinges": {}'),
        (json_of, '"roll_deg": 1', '"roll_deg": 1.5, "yaw_deg": 0'),
        (proto_of, '"Empty" }', '"Empty" field { name: "a" number: 1 type: TYPE_BOOL } }'),
        (proto_of, 'value { name: "HOLD"', 'value { name: "ABORT" number: 2 } value { name: "HOLD"'),
        (proto_of, "method {", 'method { name: "Ping" input_type: ".Empty" output_type: ".Empty" } method {'),
    ],
)
def test_additions_break_nothing(promises_of, old, new):
    assert breaks_after(promises_of, old, new) == []

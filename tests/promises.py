"""What a release promises to the programs written against it, as plain data, and how a later version breaks that.

To record a release, run this at its commit, and never edit the result:

    python tests/promises.py > tests/fixtures/promises_VERSION.json

A snapshot is a tree of dictionaries. A later one keeps its promises if it has every leaf, unchanged.
"""

import contextlib
import dataclasses
import enum
import importlib
import inspect
import io
import json
import math
import pkgutil
import re
import tempfile
import types
import typing
from pathlib import Path
from unittest import mock

import cv2
import numpy as np
import typer

import berthsight
from berthsight.cli.main import main
from berthsight.service import v1
from berthsight.vision.estimator import Estimator

FIXTURES = Path(__file__).parent / "fixtures"
# The one leaf that may shrink and may not grow: what a caller must give.
REQUIRED = "(required)"
_OPERATORS = ("__call__", "__enter__", "__exit__", "__iter__", "__len__", "__getitem__", "__matmul__")
# Objects whose keys are data, and values of any type.
_OPAQUE_KEYS = ("reasons", "stages", "recorded", "replayed", "failed_tests", "sensor_faults", "sensors")
# A near start and few frames a second, for a contact in little time.
_SHORT_FLIGHT = """
start = { range_lengths = 1.2, range_spread = 0, angle_spread_deg = 0 }
camera = { fps = 2 }
"""


def snapshot():
    with tempfile.TemporaryDirectory() as folder:
        lines = json_lines(Path(folder))
    manual = Path(berthsight.__file__).parents[1] / "docs" / "api.md"
    protos = [each.name for each in pkgutil.iter_modules(v1.__path__) if each.name.endswith("_pb2")]
    return {
        "python": python_promises({name: getattr(berthsight, name) for name in berthsight.__all__}, manual.read_text()),
        "commands": command_promises(_application()),
        "json": {command: json_promises(each) for command, each in lines.items()},
        "proto": proto_promises(importlib.import_module(f"{v1.__name__}.{name}").DESCRIPTOR for name in protos),
    }


def breaks(promised, present, path=""):
    """A line for each promise that `present` does not keep."""
    if not (isinstance(promised, dict) and isinstance(present, dict)):
        return [] if promised == present else [f"{path} was {promised!r}, and is now {present!r}"]
    found = []
    for key, value in promised.items():
        place = f"{path} {key}".strip()
        if key not in present:
            found.append(f"{place} has gone")
        elif key == REQUIRED:
            found += [f"{path} now requires {name}" for name in present[key] if name not in value]
        else:
            found += breaks(value, present[key], place)
    return found


def python_promises(names, manual=""):
    """Attributes that only an instance has are promised if the class's row in `manual` lists them."""
    return {name: _class(each, manual) if inspect.isclass(each) else _signature(each) for name, each in names.items()}


def _class(kind, manual):
    bases = (
        base for base in kind.__mro__[1:-1] if base.__module__ == "builtins" or base.__name__ in berthsight.__all__
    )
    result = {"(is a)": dict.fromkeys((base.__name__ for base in bases), True)}
    if issubclass(kind, enum.Enum):
        return result | {name: member.value for name, member in kind.__members__.items()}
    made_by = _signature(kind) if inspect.isfunction(kind.__init__) else {}
    # A class that takes private arguments is not for a caller to make.
    private = {name for name in made_by.get(REQUIRED, ()) if name.startswith("_")}
    if made_by and not private:
        result["()"] = made_by
    fields = {field.name for field in dataclasses.fields(kind)} if dataclasses.is_dataclass(kind) else set()
    for base in reversed([base for base in kind.__mro__ if base.__module__ != "builtins"]):
        for name in vars(base).keys() - fields:
            if not name.startswith("_") or name in _OPERATORS:
                member = getattr(kind, name)
                is_method = inspect.isfunction(member) or inspect.ismethod(member)
                result[name] = _signature(member) if is_method else "attribute"
    row = re.search(rf"(?m)^\| `{kind.__name__}\b[^|]*\|([^|]*)", manual)
    listed = re.findall(r"`(\w+)`", row[1]) if row else []
    assigned = [name for name in listed if re.search(rf"self\.{name}\b[^=\n(]*= ", inspect.getsource(kind))]
    return result | dict.fromkeys([*fields - private, *assigned], "attribute")


def _signature(function):
    """Each argument as `name`: its place, then `name=`: its default."""
    factories = {name: field.default_factory for name, field in getattr(function, "__dataclass_fields__", {}).items()}
    result = {REQUIRED: []}
    for index, (name, argument) in enumerate(inspect.signature(function).parameters.items()):
        is_usual = argument.kind is argument.POSITIONAL_OR_KEYWORD
        position = f" {index}" if argument.kind is argument.POSITIONAL_ONLY else ""
        result[name] = index if is_usual else argument.kind.description + position
        if callable(factories.get(name)):
            result[f"{name}="] = _plain(factories[name]())
        elif argument.default is not argument.empty:
            result[f"{name}="] = _plain(argument.default)
        elif argument.kind not in (argument.VAR_POSITIONAL, argument.VAR_KEYWORD):
            result[REQUIRED].append(name)
    return result


def _plain(value):
    """A default as JSON holds it. A dataclass is a dictionary, so that it may gain fields."""
    if dataclasses.is_dataclass(value):
        return {field.name: _plain(getattr(value, field.name)) for field in dataclasses.fields(value)}
    if isinstance(value, np.ndarray):
        return value.tolist()
    if isinstance(value, tuple | list):
        return [_plain(each) for each in value]
    if isinstance(value, enum.Enum):
        return value.value
    if isinstance(value, float) and math.isnan(value):
        return "nan"  # As a number, it would differ from itself.
    return value if isinstance(value, str | int | float | None) else str(getattr(value, "__name__", value))


def _application():
    """The Typer application, as `main` builds it."""
    with mock.patch.object(typer.Typer, "__call__", autospec=True) as call:
        main([])
    return call.call_args.args[0]


def command_promises(application):
    program = typer.main.get_command(application)
    return {name: _command(command) for name, command in {"berthsight": program, **program.commands}.items()}


def _command(command):
    """Flags go by each of their spellings, and arguments by position."""
    arguments = [each for each in command.params if each.param_type_name == "argument"]
    annotations = typing.get_type_hints(inspect.unwrap(command.callback)) if command.callback else {}
    result = {REQUIRED: []}
    for each in command.params:
        spellings = [f"argument {arguments.index(each) + 1}"] if each in arguments else each.opts + each.secondary_opts
        promise = _takes(annotations[each.name]) | ({} if each.required else {"default": _plain(each.default)})
        if each.envvar:
            promise["variable"] = each.envvar
        result |= dict.fromkeys(spellings, promise)
        if each.required:
            result[REQUIRED].append(spellings[0])
    return result


def _takes(annotation):
    if typing.get_origin(annotation) in (typing.Union, types.UnionType):
        return _takes(typing.get_args(annotation)[0])
    if typing.get_origin(annotation) is typing.Literal:
        return {"choices": dict.fromkeys(typing.get_args(annotation), True)}
    return {"takes": annotation.__name__}


def json_promises(lines):
    """Each key's path and JSON type. A null says nothing of the type, and promises only the key."""
    result = {}

    def visit(value, path):
        if value is not None:
            kinds = {bool: "boolean", int: "number", float: "number", str: "string", list: "array", dict: "object"}
            result[path][kinds[type(value)]] = True
        if isinstance(value, list):
            for each in value:
                result.setdefault(f"{path}[]", {})
                visit(each, f"{path}[]")
        elif isinstance(value, dict):
            for key, each in value.items():
                result.setdefault(f"{path}.{key}", {})
                visit(None if key in _OPAQUE_KEYS else each, f"{path}.{key}")

    result[""] = {}
    for line in lines:
        visit(line, "")
    return {path.lstrip("."): kinds for path, kinds in result.items() if path}


def json_lines(folder):
    """What each command prints with `--json`, on inputs that fill every nested object."""
    released, symmetric, tumble, blank = FIXTURES / "model_v1.model", folder / "symmetric", folder / "a", folder / "b"
    model, pose = berthsight.load(released), berthsight.Pose(np.eye(3), np.array([0.0, 0.0, 20.0]))
    symmetries = (berthsight.Symmetry(np.array([1.0, 0.0, 0.0]), np.zeros(3), 2, 1.0, True),)
    berthsight.save(dataclasses.replace(model, symmetries=symmetries, ignored_symmetries=symmetries), symmetric)
    for place in (tumble, blank):
        _run("render", released, "-o", place, "--kind", "tumble", "--count", 4, "--jobs", 1)
    for image in (blank / "images").iterdir():
        cv2.imwrite(str(image), np.zeros((480, 640), np.uint8))
    (folder / "short.toml").write_text(_SHORT_FLIGHT)
    frames = released, tumble / "images", "--camera", tumble / "camera.json"
    blanks = released, min((blank / "images").iterdir()), "--camera", blank / "camera.json"
    explained = _json("estimate", *blanks, "--explain", "--overlay", folder / "explained", "--jobs", 1)

    # Which frames are ambiguous may change as vision improves, so that answer is given.
    agreement = berthsight.Agreement(20.0, *np.eye(3))
    rivals = (berthsight.Rival(pose, 0.5),) * 2
    ambiguous = berthsight.Measurement(
        False, berthsight.Reason.AMBIGUOUS, 0.5, pose, recognised_nodes=(0,), rivals=rivals, agreement=agreement
    )
    marker = berthsight.SeenMarker("apriltag_36h11", 0, np.zeros((4, 2)), True)
    ambiguous = dataclasses.replace(ambiguous, markers=(marker,), failed_test=berthsight.FailedTest("rivals", 0.5, 0.9))
    own_measures = "--limits", "2,0.05", "--truth-noise", "0.1,0.001"
    with mock.patch.object(Estimator, "estimate", return_value=ambiguous):
        estimated = _json("estimate", *frames, "--jobs", 1)
    return {
        "estimate": estimated + _json("estimate", *frames, "--jobs", 1) + explained,
        "track": _json("track", *frames, "--fps", 5, "--port", "aft"),
        "evaluate": [
            *_json("evaluate", released, tumble, "--sequence", "--csv", folder / "a.csv", "--jobs", 1),
            *_json("evaluate", released, blank, "--csv", folder / "b.csv", "--jobs", 1, *own_measures),
        ],
        "compare": _json("compare", folder / "a.csv", folder / "b.csv"),
        "inspect": _json("inspect", symmetric, "--node", 0),
        "simulate": _json("simulate", folder / "short.toml", "--model", released, "--jobs", 1),
        "replay": _json("replay", FIXTURES / "recording_v1.mcap", "--model", symmetric),
    }


def _run(*arguments):
    with contextlib.redirect_stdout(io.StringIO()) as out:
        try:
            main([str(argument) for argument in arguments])
        except SystemExit as stopped:
            assert stopped.code in (None, 0, 1), f"{arguments[0]} refused its input"
    return out.getvalue()


def _json(*arguments):
    return [json.loads(line) for line in _run(*arguments, "--json").splitlines()]


def proto_promises(files):
    result = {}

    def add(messages, enums):
        for each in enums:
            result[each.full_name] = {value.name: value.number for value in each.values}
        for each in messages:
            result[each.full_name] = {field.name: _field(field) for field in each.fields}
            add(each.nested_types, each.enum_types)

    for file in files:
        add(file.message_types_by_name.values(), file.enum_types_by_name.values())
        for service in file.services_by_name.values():
            result[service.full_name] = {
                method.name: f"({'stream ' * method.client_streaming}{method.input_type.full_name}) "
                f"returns ({'stream ' * method.server_streaming}{method.output_type.full_name})"
                for method in service.methods
            }
    return result


def _field(field):
    named = field.message_type or field.enum_type
    scalars = {getattr(field, name): name[5:].lower() for name in dir(field) if name.startswith("TYPE_")}
    label = "repeated " if field.is_repeated else "optional " if field.has_presence and not field.message_type else ""
    oneof = field.containing_oneof
    group = f" in {oneof.name}" if oneof and not oneof.name.startswith("_") else ""
    return f"{label}{named.full_name if named else scalars[field.type]} = {field.number}{group}"


def as_text(promises):
    """JSON with a line for each name, command or message."""

    def section(subjects):
        rows = (
            f'"{name}":{json.dumps(each, separators=(",", ":"), sort_keys=True)}' for name, each in subjects.items()
        )
        return "{\n" + ",\n".join(rows) + "\n}"

    return "{" + ",\n".join(f'"{name}":{section(subjects)}' for name, subjects in promises.items()) + "}"


if __name__ == "__main__":
    print(as_text(snapshot()))

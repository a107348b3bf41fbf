"""What target, scenario and settings files share: strict tables of TOML, and errors that name the key and its cure."""

import difflib
import math
import sys
import tomllib
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any, TypeVar, get_args

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, ValidationError

from berthsight.datasets.text import require_shallow, too_deep
from berthsight.errors import InputError

# Two directions whose cosine is above this, or within 2.6 degrees of one line, cannot fix a roll.
_PARALLEL_COSINE = 0.999


def unit_length(vector: list[float]) -> list[float]:
    length = math.hypot(*vector)
    if length < 1e-9:
        raise ValueError("it has no length, so it gives no direction")
    return [value / length for value in vector]


def are_parallel(first: list[float], second: list[float]) -> bool:
    """Of two unit vectors, either way round."""
    return abs(sum(a * b for a, b in zip(first, second, strict=True))) > _PARALLEL_COSINE


Number = Annotated[float, Field(ge=-1e9, le=1e9)]
Length = Annotated[float, Field(gt=0, le=1e9)]
Vector = Annotated[list[Number], Field(min_length=3, max_length=3)]
Lengths = Annotated[list[Length], Field(min_length=3, max_length=3)]
Direction = Annotated[Vector, AfterValidator(unit_length)]


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False)


_Top = TypeVar("_Top", bound=Table)


def parse_tables(text: str, path: Path, top: type[_Top], format_version: int) -> _Top:
    """The text of the file `path`, checked against its top table and the newest format that is known."""
    try:
        document = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}{_syntax_cure(text, error)}") from error
    except RecursionError:
        raise too_deep(path) from None
    except ValueError:
        raise InputError(
            f"{path} holds a number of more than {sys.get_int_max_str_digits():,} digits, the limit"
        ) from None
    require_shallow(document, path)
    if isinstance(version := document.get("format_version"), int) and version > format_version:
        raise InputError(
            f"{path} is of format {min(version, 10**9)}, and this Berthsight reads {format_version}; upgrade it"
        )
    return checked_tables(document, path, top)


def checked_tables(document: dict[str, Any], source: object, top: type[_Top]) -> _Top:
    try:
        return top.model_validate(document)
    except ValidationError as error:
        # A misspelt key also shows as a missing one, and is the better thing to report.
        first = min(error.errors(), key=lambda problem: problem["type"] != "extra_forbidden")
        raise InputError(f"{source}: {_explained(first, top)}") from error


def _syntax_cure(text: str, error: tomllib.TOMLDecodeError) -> str:
    if "\\" in str(error) or "hex" in str(error):
        return "; write a Windows path with / or in 'single quotes'"
    if any(letter in text for letter in "\u00a0\u201c\u201d\u2018\u2019"):
        return "; the file has no-break spaces or curly quotes, so type plain ones"
    return ""


def _explained(problem: Any, top: type[Table]) -> str:
    """The place is dotted and counts from one: `part.2.radius_m`."""
    place = ".".join(str(step + 1 if isinstance(step, int) else step) for step in problem["loc"])
    keys = [step for step in problem["loc"] if isinstance(step, str)]
    cause = problem["msg"].removeprefix("Value error, ")
    if problem["type"] == "extra_forbidden":
        known = list(_kind_at(top, keys[:-1]).model_fields)
        close = difflib.get_close_matches(keys[-1].lower(), known, 1)
        cause = "no such key; " + (f"did you mean {close[0]}?" if close else f"the keys are {', '.join(known)}")
    elif (bare := _unquoted(problem)) is not None:
        cause = f"{problem['input']!r} is in quotes, which makes it text; write {bare} without them"
    elif problem["type"] == "list_type" and hasattr(_kind_at(top, keys), "model_fields"):
        cause = f"write its heading with two brackets, [[{'.'.join(keys)}]]"
    return f"{place}: {cause[0].lower()}{cause[1:]}" if place else cause


def _unquoted(problem: Any) -> str | None:
    """The number, list or truth value that was wanted, if it was given as text."""
    wanted = problem["type"] in ("float_type", "int_type", "bool_type", "list_type")
    if (wanted or problem.get("ctx", {}).get("expected", "")[:1].isdigit()) and isinstance(problem["input"], str):
        with suppress(ValueError, RecursionError):
            tomllib.loads(f"value = {(bare := problem['input'].strip().lower())}")
            return bare
    return None


def _kind_at(table: Any, keys: list[str]) -> Any:
    """The type that a path of keys leads to, with each list or optional taken as what it holds."""
    for key in keys:
        kind = table.model_fields[key].annotation
        table = (get_args(kind) or (kind,))[0]
    return table

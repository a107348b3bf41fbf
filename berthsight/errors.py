"""The errors that Berthsight raises on purpose."""

from enum import StrEnum
from typing import TypeVar

_Choice = TypeVar("_Choice", bound=StrEnum)


class InputError(ValueError):
    """Something the caller gave cannot be used. The message names the thing, the cause and, where known, the cure."""


def member(kind: type[_Choice], value: object) -> _Choice:
    """The member of an enumeration that a caller gave, or spelt out."""
    try:
        return kind(value)  # type: ignore[arg-type]
    except ValueError:
        raise InputError(f"{value!r} is no {kind.__name__}; use one of {', '.join(kind)}") from None

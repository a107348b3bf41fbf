"""A protobuf message's bytes, a field at a time.

A message is its fields' bytes one after another, so it can be written without being built, in under half of the time.
Only doubles and the lengths of nested messages are packed here. Protobuf writes, and checks, every other field.
"""

import struct
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

from google.protobuf.message_factory import GetMessageClass

Writer = Callable[[Any], bytes]

# The wire types of protobuf's encoding.
_FIXED_64, _DELIMITED = 1, 2


def varint(number: int) -> bytes:
    """Seven bits a byte, lowest first; the top bit says that more follow."""
    return bytes((number,)) if number < 128 else bytes((number & 127 | 128,)) + varint(number >> 7)


@lru_cache(maxsize=1024)
def heading(field_number: int, length: int) -> bytes:
    """What goes before a nested message, a packed array or a `bytes` field of that length."""
    return varint(field_number << 3 | _DELIMITED) + varint(length)


def double(field: Any) -> Writer:
    tag = varint(field.number << 3 | _FIXED_64)
    return partial(struct.Struct(f"<{len(tag)}sd").pack, tag)


def nested(field: Any, write_body: Writer) -> Writer:
    number = field.number

    def write(value: Any) -> bytes:
        body = write_body(value)
        return heading(number, len(body)) + body

    return write


def by_protobuf(field: Any, convert: Callable[[Any], Any]) -> Writer:
    """`convert` gives what the message's constructor takes for the field."""
    kind, name = GetMessageClass(field.containing_type), field.name
    return lambda value: kind(**{name: convert(value)}).SerializeToString()


def remembered(write: Writer) -> Writer:
    """For a flag, a count or an enum, which takes few values."""
    return lru_cache(maxsize=64)(write)

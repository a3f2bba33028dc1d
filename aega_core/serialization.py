"""Plain data to bytes and back, without pickle.

Plain data is None, numbers, text, lists, tuples, dicts, arrays, random generators, and
dataclasses marked `serializable`. It must be a tree: an object reached twice comes back as two.

Released files hold what was shown in this encoding, so it may only gain tags.
"""

import dataclasses
import json
import zlib
from collections.abc import Callable
from typing import Any

import numpy as np

_CLASSES: dict[str, type] = {}
_HEADER_BYTES = 8


class UnreadableSnapshot(Exception):
    """The bytes are damaged, or describe classes that this release does not have."""


def serializable[T](cls: type[T]) -> type[T]:
    """Allow a dataclass in snapshots, under its `get_stored_name`.

    Moving it keeps old snapshots readable. Changing its fields makes a study rebuild its search.
    """
    name = get_stored_name(cls)
    if (other := _CLASSES.get(name, cls)).__module__ != cls.__module__:
        raise TypeError(f"{other.__module__} has plain data named {name} too: give one a STORED_NAME")
    _CLASSES[name] = cls
    return cls


def get_stored_name(cls: type) -> str:
    """The class's own `STORED_NAME` if it has one, and otherwise its name.

    Classes from outside this package are prefixed with their own, so that they cannot clash with ours.
    """
    package = cls.__module__.partition(".")[0]
    name: str = vars(cls).get("STORED_NAME", cls.__name__)
    return name if package == __package__ else f"{package}:{name}"


def dumps(data: object) -> bytes:
    """Serialise as: checksum, length of the JSON tree, the tree, then every array's bytes."""
    buffer = bytearray()
    tree = json.dumps(_encode_node(data, buffer), separators=(",", ":")).encode()
    body = len(tree).to_bytes(4, "little") + tree + buffer
    return zlib.crc32(body).to_bytes(4, "little") + body


def _build_instance(name: str, fields: dict[str, Any]) -> Any:
    cls = _CLASSES[name]
    if set(fields) != {field.name for field in dataclasses.fields(cls)}:
        raise ValueError(f"{name} has other fields now")
    return cls(**fields)


def loads(blob: bytes, build: Callable[[str, dict[str, Any]], Any] = _build_instance) -> Any:
    """Reverse `dumps`. `build` makes each object from the name of its class and its fields.

    Raises:
        UnreadableSnapshot: see the class.
    """
    if zlib.crc32(blob[4:]) != int.from_bytes(blob[:4], "little"):
        raise UnreadableSnapshot("the checksum does not match")
    end = _HEADER_BYTES + int.from_bytes(blob[4:_HEADER_BYTES], "little")
    try:
        return _decode_node(json.loads(blob[_HEADER_BYTES:end]), blob[end:], build)
    except (KeyError, TypeError, ValueError) as error:
        raise UnreadableSnapshot(repr(error)) from error


def _encode_node(data: Any, buffer: bytearray) -> Any:
    if isinstance(data, np.generic):
        return data.item()
    if data is None or isinstance(data, int | float | str):
        return data
    if isinstance(data, np.ndarray):
        if (
            data.flags.f_contiguous and not data.flags.c_contiguous
        ):  # the layout decides how a matrix product rounds
            return ["transposed", _encode_node(data.T, buffer)]
        offset = len(buffer)
        buffer += data.tobytes()
        return ["array", data.dtype.str, data.shape, offset]
    if isinstance(data, list | tuple):
        return ["list" if isinstance(data, list) else "tuple", *(_encode_node(item, buffer) for item in data)]
    if isinstance(data, dict):
        return [
            "dict",
            *([_encode_node(key, buffer), _encode_node(item, buffer)] for key, item in data.items()),
        ]
    if isinstance(data, np.random.Generator):
        return ["generator", data.bit_generator.state]
    name = get_stored_name(type(data))
    if name not in _CLASSES:
        raise TypeError(f"{name} is not plain data")
    return [
        name,
        {field.name: _encode_node(getattr(data, field.name), buffer) for field in dataclasses.fields(data)},
    ]


def _decode_node(node: Any, buffer: bytes, build: Callable[[str, dict[str, Any]], Any]) -> Any:
    if not isinstance(node, list):
        return node
    tag, *parts = node
    if tag == "array":
        dtype, shape, offset = parts
        return np.frombuffer(buffer, dtype, int(np.prod(shape)), offset).reshape(shape).copy()
    if tag == "transposed":
        return _decode_node(parts[0], buffer, build).T
    if tag in ("list", "tuple"):
        items = [_decode_node(part, buffer, build) for part in parts]
        return items if tag == "list" else tuple(items)
    if tag == "dict":
        return {_decode_node(key, buffer, build): _decode_node(item, buffer, build) for key, item in parts}
    if tag == "generator":
        generator = np.random.default_rng(0)
        generator.bit_generator.state = parts[0]
        return generator
    return build(tag, {name: _decode_node(item, buffer, build) for name, item in parts[0].items()})

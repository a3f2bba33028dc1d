"""A digest of everything that a Python function is seen to depend on.

It only decides whether stored points must be evaluated again, so a false difference costs a few
evaluations and nothing else.
"""

import contextlib
import hashlib
import importlib.util
import os
import sys
import sysconfig
import uuid
from collections.abc import Iterable, Iterator
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

# A function that reaches more objects than this, or a larger array, always counts as changed.
_MAX_OBJECT_COUNT, _MAX_ARRAY_BYTES = 2_000_000, 2**30
# A longer string is not searched for file names.
_MAX_COMMAND_LENGTH = 4096
_STANDARD_LIBRARY = sysconfig.get_path("stdlib")
_SCALAR_TYPES = (type(None), bool, int, float, complex, str, bytes)


class FunctionFingerprint:
    """Traverses a callable: its code, defaults, closure and attributes, and the globals that it names.

    Installed libraries are identified by name only. Line numbers and comments do not count.

    Attributes:
        digest: of all objects reached.
    """

    def __init__(self, function: object) -> None:
        self._file_names: set[str] = set()
        self._directories = {os.getcwd()}
        self._visited: dict[int, object] = {}  # the reference keeps a temporary object's id from being reused
        self._scanned_names: set[str] = set()
        try:
            self.digest = self._hash_objects(function)
        except Exception:  # inspecting a user's object can raise anything
            self.digest = uuid.uuid4().hex

    def hash_files(self) -> dict[str, str]:
        """Return a digest for each existing file that a string of the function names."""
        digests = {}
        for name in self._file_names:
            paths = (os.path.join(directory, name) for directory in sorted(self._directories))
            if path := next(filter(os.path.isfile, paths), None):
                with contextlib.suppress(OSError), open(path, "rb") as file:
                    digests[name] = hashlib.file_digest(file, "sha256").hexdigest()
        return digests

    def _hash_objects(self, root: object) -> str:
        digest, stack = hashlib.sha256(), [root]
        for _ in range(_MAX_OBJECT_COUNT):
            if not stack:
                return digest.hexdigest()
            item = stack.pop()
            if type(item) in _SCALAR_TYPES:
                digest.update(item if type(item) is bytes else ascii(item).encode())
                digest.update(b"\0")
                if isinstance(item, str) and len(item) < _MAX_COMMAND_LENGTH:
                    self._file_names.update([item, *item.split()])
            elif id(item) not in self._visited:
                self._visited[id(item)] = item
                stack += [type(item).__name__.encode(), *self._get_children(item)]
        raise OverflowError(f"more than {_MAX_OBJECT_COUNT} objects")

    def _get_children(self, item: Any) -> Iterable[object]:
        match item:
            case np.ndarray():
                if item.nbytes > _MAX_ARRAY_BYTES:
                    raise OverflowError(f"an array of {item.nbytes} bytes")
                content = item.tolist() if item.dtype.hasobject else item.tobytes()
                return [item.shape, item.dtype.str, content]
            case Path():
                return [str(item)]
            case list() | tuple():
                return [len(item), *item]
            case set() | frozenset():
                return sorted(item, key=repr)
            case dict():
                return list(item.items())
            case CodeType():
                return [item.co_code, *item.co_consts, " ".join(item.co_names).encode()]
            case FunctionType():
                return self._get_function_parts(item)
            case MethodType():
                return [item.__func__, item.__self__]
            case property():
                return [item.fget]
            case ModuleType():
                return [item.__name__]
            case type():
                if not _is_user_module(item.__module__):
                    return [item.__qualname__]
                members = [(name, value) for name, value in vars(item).items() if name != "__firstlineno__"]
                return [*item.__bases__, *members]
        return _get_object_state(item)

    def _get_function_parts(self, function: FunctionType) -> Iterator[object]:
        values = [function.__defaults__, function.__kwdefaults__, vars(function)]
        for cell in function.__closure__ or ():
            with contextlib.suppress(ValueError):  # the variable is unassigned
                values.append(cell.cell_contents)
        yield from values
        if not _is_user_module(function.__globals__.get("__name__")):
            yield function.__qualname__
            return
        yield function.__code__
        if path := function.__globals__.get("__file__"):
            self._directories.add(os.path.dirname(os.path.abspath(path)))
        names = _list_names(function.__code__)
        yield from _find_named_values(function.__globals__, names)
        for value in values:
            if isinstance(value, ModuleType):
                yield from _find_named_values({"": value}, ["", *names])
        yield from self._read_imported_sources(names)

    def _read_imported_sources(self, names: list[str]) -> Iterator[bytes]:
        """The source of the user's modules with these names, which a function may import when it runs."""
        for name in names:
            if (top_name := name.partition(".")[0]) in self._scanned_names or top_name in ("", "__main__"):
                continue
            self._scanned_names.add(top_name)
            with contextlib.suppress(ImportError, OSError, SyntaxError, ValueError):
                spec = importlib.util.find_spec(top_name)
                if spec is None or not spec.has_location or not _is_user_file(spec.origin):
                    continue
                package = spec.submodule_search_locations
                for path in sorted(Path(package[0]).rglob("*.py")) if package else [Path(str(spec.origin))]:
                    yield (source := path.read_bytes())
                    yield from self._read_imported_sources(_list_names(compile(source, path, "exec")))


def _get_object_state(item: Any) -> list[object]:
    """What `pickle` would store, or else the attributes."""
    if callable(getattr(type(item), "fingerprint", None)):  # a `Program` describes its own files
        with contextlib.suppress(TypeError):
            return [ascii(item.fingerprint()).encode()]
    if hasattr(type(item), "__wrapped__") or "__wrapped__" in getattr(item, "__dict__", ()):
        return [item.__wrapped__]
    try:
        reduced = item.__reduce_ex__(4)
        if isinstance(reduced, str):
            return [reduced.encode()]
        return [*reduced[:3], *(list(entries or ()) for entries in reduced[3:5])]
    except Exception:
        return [type(item), getattr(item, "__dict__", None)]


def _list_names(code: CodeType) -> list[str]:
    """The globals, attributes and modules that `code` and its nested functions name."""
    nested = [name for part in code.co_consts if isinstance(part, CodeType) for name in _list_names(part)]
    return sorted({*code.co_names, *nested})


def _find_named_values(namespace: dict[str, Any], names: list[str]) -> Iterator[object]:
    """The values of `names` in `namespace`, and in the user's modules among those values."""
    namespaces = [namespace]
    for current in namespaces:
        for value in [current[name] for name in names if name in current]:
            yield value
            if isinstance(value, ModuleType) and _is_user_module(value.__name__):
                namespaces += [] if any(vars(value) is seen for seen in namespaces) else [vars(value)]


def _is_user_module(name: str | None) -> bool:
    if name in ("__main__", None) or name not in sys.modules:
        return True
    return not name.startswith("aega_") and _is_user_file(getattr(sys.modules[name], "__file__", None))


def _is_user_file(path: str | None) -> bool:
    if path is None or Path(path).is_relative_to(_STANDARD_LIBRARY):
        return False
    return not {"site-packages", "dist-packages"} & set(Path(path).parts)

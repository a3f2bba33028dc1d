"""The child process of an `Objective`: `python objective_host.py MODULE FUNCTION`.

It reads `[environ, action, params]` and writes `{"returned": ...}` or `{"error": ...}`, as lines of JSON.
"""

import contextlib
import functools
import importlib
import inspect
import json
import os
import runpy
import signal
import site
import sys
import sysconfig
import time
import traceback
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

# SIGTERM kills this process, so an interim answer needs a handler or another process. Compiled code can
# have either unseen, which matters only in a call that takes some time.
MIN_INTERRUPTIBLE_SECONDS = 0.05
PROCESS_EVENTS = {"_posixsubprocess.fork_exec", "os.fork", "os.posix_spawn", "os.system", "socket.connect"}

files_read: set[str] = set()
process_events: set[str] = set()


class UnusableFunction(Exception):
    """The function is not there, cannot take the variables, or returns nothing."""


@functools.cache
def load_function(source: str, name: str) -> Callable[..., Any]:
    if source.endswith(".py"):
        path = Path(source).absolute()
        sys.path[:0] = [str(path.parent), os.getcwd()]
        # A real import lets the function use pickle and multiprocessing; a file called test-1.py or
        # json.py cannot have one.
        is_importable = path.stem.isidentifier() and path.stem not in sys.modules
        members = vars(importlib.import_module(path.stem)) if is_importable else runpy.run_path(str(path))
    else:
        sys.path.insert(0, os.getcwd())
        members = vars(importlib.import_module(source))
    if not callable(members.get(name)):
        known = [key for key, member in members.items() if inspect.isfunction(member)]
        raise UnusableFunction(f"{source} has no function {name}; it has {', '.join(known) or 'none'}")
    function: Callable[..., Any] = members[name]
    return function


@functools.cache
def takes_keywords(source: str, name: str, variables: tuple[str, ...]) -> bool:
    try:
        signature = inspect.signature(load_function(source, name))
    except ValueError:  # compiled, without a signature
        return False
    for by_keyword in (True, False):
        try:
            signature.bind(**dict.fromkeys(variables)) if by_keyword else signature.bind({})
        except TypeError:
            continue
        return by_keyword
    raise UnusableFunction(
        f"{name}{signature} must take one dict, or the variables {', '.join(variables)} by name"
    )


def handle_request(source: str, name: str, action: str, params: dict[str, Any]) -> dict[str, Any]:
    function, by_keyword = load_function(source, name), takes_keywords(source, name, tuple(params))
    if action == "check":
        return {"loaded_files": list_own_files()}
    result = function(**params) if by_keyword else function(params)
    if result is None:
        from aega_core.drivers.loop.returns import check_has_return_value  # late, as it brings NumPy along

        try:
            check_has_return_value(function)
        except TypeError as error:
            raise UnusableFunction(error) from None
        result = {"value": None, "reason": f"{name} returned None"}
    return {"returned": to_json_data(result)}


def record_event(event: str, arguments: tuple[Any, ...]) -> None:
    """An audit hook that records contact with other processes, and the files read while loading."""
    if event in PROCESS_EVENTS:
        process_events.add(event)
    elif event == "open" and not load_function.cache_info().currsize:
        path, _, flags = arguments
        if not isinstance(path, int) and flags & os.O_ACCMODE == os.O_RDONLY:
            files_read.add(os.path.abspath(os.fsdecode(path)))


def may_be_interrupted(duration: float) -> bool:
    """Return whether a call of `duration` seconds may have answered in spite of a scheduler's SIGTERM."""
    has_handler = signal.getsignal(signal.SIGTERM) != signal.SIG_DFL
    return has_handler or bool(process_events) or duration > MIN_INTERRUPTIBLE_SECONDS


def list_own_files() -> list[str]:
    """Return the loaded modules that are not installed, and the files read from their directories."""
    libraries = [*map(sysconfig.get_path, ("stdlib", "platstdlib")), *site.getsitepackages()]
    installed = tuple(os.path.join(path, "") for path in (*libraries, site.getusersitepackages()))
    paths = (getattr(module, "__dict__", {}).get("__file__") for module in list(sys.modules.values()))
    modules = {path for path in paths if isinstance(path, str) and not path.startswith(installed)} - {
        __file__
    }
    directories = tuple(os.path.join(path, "") for path in {os.getcwd(), *map(os.path.dirname, modules)})
    data = {path for path in files_read if path.startswith(directories) and not path.startswith(installed)}
    return sorted(path for path in modules | data if os.path.isfile(path) and not path.endswith(".pyc"))


def to_json_data(result: Any) -> Any:
    """Convert a result. A dict's entries that are neither numbers nor text, such as a mesh, are left out."""
    if isinstance(result, tuple | list):
        return [part if isinstance(part, float) else to_json_data(part) for part in result]
    is_named_series = hasattr(result, "to_dict") and all(isinstance(key, str) for key in result.to_dict())
    if not (isinstance(result, Mapping) or is_named_series):
        return json.loads(json.dumps(result, default=convert_number))
    entries: dict[str, Any] = {}
    for key, entry in result.items():
        parts = (
            {f"{key}.real": entry.real, f"{key}.imag": entry.imag}
            if is_complex(entry) and key != "residuals"
            else {str(key): entry}
        )
        with contextlib.suppress(TypeError, ValueError):
            entries |= json.loads(json.dumps(parts, default=convert_number))
    return entries


def is_complex(entry: Any) -> bool:
    return isinstance(entry, complex) or "complex" in str(getattr(entry, "dtype", ""))


def convert_number(number: Any) -> Any:
    """Convert NumPy's and PyTorch's numbers and arrays, fractions and the like."""
    if is_complex(number) and getattr(number, "shape", ()) != ():
        return [*number.real.ravel().tolist(), *number.imag.ravel().tolist()]
    data = number.tolist() if hasattr(number, "tolist") else float(number)
    return data[0] if isinstance(data, list) and len(data) == 1 else data


def main(source: str, name: str) -> None:
    # The function gets standard streams of its own, so that what it prints cannot pass for an answer.
    with open(os.dup(0)) as requests, open(os.dup(1), "w") as replies:
        os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
        os.dup2(2, 1)
        sys.argv = [source]
        sys.addaudithook(record_event)
        for request in requests:
            started_at = time.monotonic()
            try:
                variables, *call = json.loads(request)
                os.environ.update(variables)
                reply = handle_request(source, name, *call)
            except UnusableFunction as error:
                reply = {"error": str(error)}
            except Exception as error:
                reply = {"error": report_error(error)}
            reply["may_be_interrupted"] = may_be_interrupted(time.monotonic() - started_at)
            print(json.dumps(reply), file=replies, flush=True)


def report_error(error: Exception) -> str:
    """Print the user's part of the traceback, and return a one-line summary."""
    frames = traceback.extract_tb(error.__traceback__)
    own = [frame for frame in frames if frame.filename != __file__ and not frame.filename.startswith("<")]
    sys.stderr.writelines(traceback.format_list(own))
    where = f" ({Path(own[-1].filename).name}, line {own[-1].lineno})" if own else ""
    return f"{type(error).__name__}: {str(error)[:1000]}{where}"


if __name__ == "__main__":
    main(*sys.argv[1:])

"""The user's own files that a script imports, or that an input file includes."""

import ast
import os
import re
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path

from aega_client.program.copying import is_store_file

CODE_SUFFIXES = {
    *(".py", ".sh", ".bash", ".js", ".mjs", ".cjs", ".ts", ".jar", ".java", ".r", ".m", ".jl"),
    *(".pl", ".pm", ".rb", ".lua", ".tcl", ".awk", ".php", ".wls", ".sce"),
}
# A larger file is taken for data, and is not searched for the names of other files.
_MAX_SEARCHED_BYTES = 1 << 20
_FILE_NAME = re.compile(r"[\w./-]++")
# require("./model") and its like name a file without its suffix.
_IMPLIED_SUFFIXES = (".js", ".ts")


def find_dependencies(paths: Iterable[Path], directories: list[Path], *, code_only: bool) -> list[Path]:
    """Return the files that `paths` refer to, directly or not, without running anything.

    Args:
        directories: where Python modules are searched, after the directory of the importing file.
        code_only: leave out other files, which may be logs that a script writes.
    """
    python_path = [Path(entry) for entry in os.environ.get("PYTHONPATH", "").split(os.pathsep) if entry]
    pending = [path for path in paths if os.path.isfile(path)]
    search_path = [*dict.fromkeys(path.parent for path in pending), *directories, *python_path]
    roots, found = set(pending), dict[Path, None]()
    while pending:
        path = pending.pop()
        if os.path.getsize(path) > _MAX_SEARCHED_BYTES or not os.access(path, os.R_OK):
            continue
        if is_store_file(path) or b"\0" in (content := path.read_bytes()):
            continue
        mentioned = _find_mentioned_files(path, content)
        references = [one for one in mentioned if not code_only or one.suffix.lower() in CODE_SUFFIXES]
        if path.suffix == ".py" or b"python" in content.partition(b"\n")[0]:
            references += _find_imported_files(path, content, [path.parent, *search_path])
        for reference in map(Path, map(os.path.normpath, references)):
            if reference not in found and reference not in roots:
                found[reference] = None
                pending.append(reference)
    return list(found)


def _find_mentioned_files(path: Path, content: bytes) -> Iterator[Path]:
    for name in set(_FILE_NAME.findall(os.fsdecode(content))):
        # In "$HERE/lib.sh" and "$(dirname $0)/lib.sh", what precedes the slash stands for the directory.
        candidates = {name, name.partition("/")[2]} if "." in name else ()
        implied = [name + suffix for suffix in _IMPLIED_SUFFIXES] if name.startswith("./") else ()
        yield from filter(os.path.isfile, (path.parent / one for one in (*candidates, *implied)))


def _find_imported_files(path: Path, content: bytes, search_path: list[Path]) -> Iterator[Path]:
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(content)
    except SyntaxError, RecursionError:
        return
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            modules, directories = [alias.name for alias in node.names], search_path
        elif isinstance(node, ast.ImportFrom):
            modules = [f"{node.module or ''}.{alias.name}" for alias in node.names]
            directories = list(path.parents[node.level - 1 : node.level]) if node.level else search_path
        else:
            continue
        for directory in directories:
            for module in modules:
                yield from find_module_files(directory, module)


def find_module_files(directory: Path, module: str) -> Iterator[Path]:
    """Yield the files under `directory` that importing the dotted name `module` runs."""
    for component in filter(None, module.split(".")):
        yield from filter(
            os.path.isfile, (directory / f"{component}.py", directory / component / "__init__.py")
        )
        directory /= component

"""The commands of one evaluation, with their programs and file arguments resolved.

Any argument may name a file that the program writes, so each run gets its own copy of the file. Only a
script that an interpreter runs stays in place, where it finds its modules and data.
"""

import itertools
import os
import re
import shutil
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from aega_client.program.copying import copy_files, is_store_file
from aega_client.program.dependencies import CODE_SUFFIXES, find_dependencies

type Command = Sequence[str] | Sequence[Sequence[str]]

_OUTPUT_OPTIONS = ("-o", "--out", "--output")
_INTERPRETER = re.compile(r"(python|pypy|perl|ruby|node|julia)[\d.]*|(ba|da|z|k)?sh")
# Where the working directory holds copies of files from outside the study's directory.
_EXTERNAL_DIRECTORY = ".external"


class _FileArgument(NamedTuple):
    """An argument that names one of the user's files.

    Attributes:
        prefix: such as `--mesh=`, or empty.
        local_name: its path in the working directory.
        copies: path in the working directory → source, for the file and those that it includes. It is
            empty for a script that stays in place.
    """

    prefix: str
    source: Path
    local_name: str
    copies: dict[str, Path]


class CommandLines:
    """Commands that run in turn in one working directory.

    Args:
        base_directory: where relative paths start.
        local_names: what the working directory holds or the program writes, by other settings.

    Attributes:
        written: each command's words, as the user gave them.

    Raises:
        ValueError: `command` is malformed, or a program cannot run.
    """

    def __init__(self, command: Command, base_directory: Path, local_names: Collection[str]) -> None:
        self.written, self._base_directory = _parse_command(command), base_directory
        pairs = (pair for words in self.written[:-1] for pair in itertools.pairwise(words))
        outputs = {os.path.normpath(name) for option, name in pairs if option in _OUTPUT_OPTIONS}
        self._local_names = {*local_names, *outputs}
        self._programs: list[str] = []
        self._file_arguments: list[dict[int, _FileArgument]] = []
        for step, (program, *arguments) in enumerate(self.written):
            earlier = {
                one.local_name for files in self._file_arguments for one in files.values() if one.copies
            }
            is_built = (
                step > 0
                and program.startswith("./")
                and os.path.normpath(program) in self._local_names | earlier
            )
            self._programs.append(program if is_built else _find_executable(program, base_directory))
            self._file_arguments.append(self._resolve_arguments(program, arguments))

    def find_source_files(self) -> list[Path]:
        """Return the programs, the files that relative arguments name, and the code that these load."""
        arguments = [one for files in self._file_arguments for one in files.values()]
        code = [Path(program) for program in self._programs if os.path.isabs(program)]
        code += [one.source for one in arguments if not one.copies]
        code += [path for path in self.get_absolute_files() if path.suffix.lower() in CODE_SUFFIXES]
        copied = [source for one in arguments for source in one.copies.values()]
        return [*code, *copied, *find_dependencies(code, [], code_only=True)]

    def get_absolute_files(self) -> list[Path]:
        """Return the existing files that the user has named by an absolute path."""
        names = (_split_option(word)[1] for words in self.written for word in words[1:])
        return [Path(name) for name in names if os.path.isabs(name) and os.path.isfile(name)]

    def prepare_command(self, step: int, working_directory: Path, keep_directory: Path | None) -> list[str]:
        """Copy the command's files, unless an earlier command wrote them, and return its words."""
        words = [self._programs[step], *self.written[step][1:]]
        for index, argument in self._file_arguments[step].items():
            for name, source in argument.copies.items():
                if not (working_directory / name).exists():
                    copy_files(source, working_directory / name, keep_directory)
            path = working_directory / argument.local_name
            words[index + 1] = f"{argument.prefix}{path if path.exists() else argument.source}"
        return words

    def _resolve_arguments(self, program: str, arguments: list[str]) -> dict[int, _FileArgument]:
        resolved: dict[int, _FileArgument] = {}
        # An installed program may be an interpreter or a launcher, whose script precedes any placeholder.
        expects_script = os.sep not in program or os.path.isabs(program)
        for index, argument in enumerate(arguments):
            previous = arguments[index - 1] if index else program
            follows_interpreter = bool(_INTERPRETER.fullmatch(os.path.basename(previous)))
            expects_script = follows_interpreter or (expects_script and "{" not in previous)
            prefix, name = _split_option(argument)
            if not self._is_user_file(name):
                continue
            source, local_name = self._base_directory / name, os.path.normpath(name)
            if local_name.split(os.sep)[0] == os.pardir:
                local_name = os.path.join(_EXTERNAL_DIRECTORY, os.path.abspath(source).lstrip(os.sep))
            is_output = previous in _OUTPUT_OPTIONS or prefix[:-1] in _OUTPUT_OPTIONS
            if (
                expects_script
                and not is_output
                and source.is_file()
                and (follows_interpreter or _is_code(source))
            ):
                resolved[index], expects_script = _FileArgument(prefix, source, local_name, {}), False
            else:
                resolved[index] = _FileArgument(
                    prefix, source, local_name, self._list_copies(source, local_name)
                )
        return resolved

    def _is_user_file(self, name: str) -> bool:
        path = self._base_directory / name
        if os.path.isabs(name) or {os.path.normpath(name), *Path(name).parts[:1]} & self._local_names:
            return False
        if os.path.isfile(path):
            return not is_store_file(path)
        is_directory = os.sep in name and os.path.isdir(path)
        return is_directory and not self._base_directory.resolve().is_relative_to(path.resolve())

    def _list_copies(self, source: Path, local_name: str) -> dict[str, Path]:
        copies = {local_name: source}
        for included in find_dependencies([source], [], code_only=False):
            relative = os.path.relpath(included, source.parent)
            name = os.path.normpath(os.path.join(os.path.dirname(local_name), relative))
            if name.split(os.sep)[0] != os.pardir and name not in self._local_names:
                copies[name] = included
        return copies


def _parse_command(command: Any) -> list[list[str]]:
    commands = [command] if all(isinstance(word, str | os.PathLike) for word in command) else command
    if isinstance(command, str) or not all(
        isinstance(words, list | tuple) and words and all(isinstance(w, str | os.PathLike) for w in words)
        for words in commands
    ):
        raise ValueError(
            'command must be a list of words, such as ["./simulator", "{x}"], or a list of such lists'
        )
    return [list(map(os.fspath, words)) for words in commands]


def _split_option(argument: str) -> tuple[str, str]:
    """Split `--mesh=mesh.dat` into `--mesh=` and `mesh.dat`. Any other argument has an empty prefix."""
    option, equals, name = argument.partition("=") if argument.startswith("-") else ("", "", argument)
    return option + equals, name


def _is_code(path: Path) -> bool:
    return path.suffix.lower() in CODE_SUFFIXES or _read_first_line(path).startswith((b"#!", b"\x7fELF"))


def _read_first_line(path: Path) -> bytes:
    if not os.access(path, os.R_OK):
        return b""
    with path.open("rb") as file:
        return file.readline(256)


def _find_executable(name: str, base_directory: Path) -> str:
    """Return the program's absolute path, validated as far as possible without running it."""
    if found := shutil.which(base_directory / name if os.sep in name else name):
        _check_interpreter(name, Path(found))
        return os.path.abspath(found)
    if not os.path.isfile(base_directory / name):
        location = f"in {base_directory}" if os.sep in name else "on the PATH"
        fix = "give each argument as a word of its own" if " " in name else "correct command, or install it"
        raise ValueError(
            f"the program {name} was not found{'' if os.path.isabs(name) else ' ' + location}: {fix}"
        )
    if not os.access(base_directory / name, os.X_OK):
        raise ValueError(
            f"the program {name} is not executable: run chmod +x on it, or name its interpreter first"
        )
    raise ValueError(f"the program {name} was not found on the PATH: write ./{name} in command")


def _check_interpreter(name: str, path: Path) -> None:
    if not (first_line := _read_first_line(path)).startswith(b"#!"):
        return
    if first_line.endswith(b"\r\n"):
        raise ValueError(
            f"the program {name} has Windows line ends: save it with LF, or name its interpreter first"
        )
    words = os.fsdecode(first_line[2:]).split()
    for interpreter in words if len(words) == 2 and words[0].endswith("/env") else words[:1]:
        if not interpreter.startswith("-") and not shutil.which(interpreter):
            raise ValueError(
                f"the program {name} needs {interpreter}, which was not found: correct its #! line"
            )

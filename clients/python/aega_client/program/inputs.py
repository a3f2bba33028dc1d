"""A program's inputs: its standard input and the files in its working directory."""

import json
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, Self

from aega_client.program.copying import copy_files, is_store_file
from aega_client.program.placeholders import fill_placeholders
from aega_client.program.text import detect_unicode_encoding

type PathLike = str | os.PathLike[str]

_STANDARD_INPUT = "-"


class Template(NamedTuple):
    """Text with placeholders, and how to write it so that every other byte stays as it was."""

    text: str
    encoding: str = "utf-8"
    mode: int = 0o644


@dataclass(frozen=True)
class Inputs:
    """Templates and files to copy, by name in the working directory, and the templates' `sources`."""

    templates: dict[str, Template]
    files: dict[str, Path]
    decimal_comma: bool
    sources: list[Path]

    @classmethod
    def from_options(
        cls,
        base_directory: Path,
        stdin: str | None,
        templates: Mapping[str, PathLike],
        files: Sequence[PathLike],
        decimal_comma: bool,
    ) -> Self:
        """Load the templates and find the files, or raise a ValueError."""
        loaded = {
            validate_relative_path("templates", name): _load_template(base_directory / path)
            for name, path in templates.items()
        }
        if stdin is not None:
            if _STANDARD_INPUT in loaded:
                raise ValueError('stdin and the template "-" both give standard input: leave one out')
            loaded[_STANDARD_INPUT] = Template(stdin.removesuffix("\n") + "\n")
        sources = {Path(os.path.abspath(base_directory / path)).name: base_directory / path for path in files}
        if len(sources) < len(files):
            raise ValueError("files holds two entries of the same name: list the directories that hold them")
        for source in sources.values():
            if not source.exists():
                raise ValueError(f"files names {source}, which does not exist")
            if is_store_file(source):
                raise ValueError(f"files names {source}, which is a store and is never copied: leave it out")
        return cls(loaded, sources, decimal_comma, [base_directory / path for path in templates.values()])

    @property
    def names(self) -> list[str]:
        """What the working directory holds at the start."""
        return [*self.templates, *self.files]

    def get_filled_lines(self, params: Mapping[str, Any]) -> dict[str, dict[int, str]]:
        """Return the lines of each input that depend on the point, by line number."""
        filled: dict[str, dict[int, str]] = {}
        for name, template in self.templates.items():
            lines = enumerate(template.text.lstrip("\ufeff").splitlines(), 1)
            pairs = (
                (number, line, fill_placeholders(line, params, self.decimal_comma)) for number, line in lines
            )
            filled[name] = {number: after for number, before, after in pairs if after != before}
        return filled or {_STANDARD_INPUT: {1: self.format_stdin(params).strip()}}

    def format_stdin(self, params: Mapping[str, Any]) -> str:
        """Return the text for standard input."""
        if _STANDARD_INPUT in self.templates:
            return fill_placeholders(self.templates[_STANDARD_INPUT].text, params, self.decimal_comma)
        return (
            json.dumps({name: v for name, v in params.items() if name not in ("run.id", "run.seed")}) + "\n"
        )

    def create_working_directory(self, directory: Path, keep_directory: Path | None) -> None:
        """Create `directory` with its own copies of the files, which the program may change."""
        directory.mkdir(parents=True)
        for name, source in self.files.items():
            copy_files(source, directory / name, keep_directory)

    def write_templates(self, params: Mapping[str, Any], directory: Path, stdin_path: Path) -> None:
        """Write the point's input files into `directory`, and its standard input to `stdin_path`."""
        if _STANDARD_INPUT not in self.templates:
            stdin_path.write_text(self.format_stdin(params))
        for name, (text, encoding, mode) in self.templates.items():
            path = stdin_path if name == _STANDARD_INPUT else directory / name
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(
                fill_placeholders(text, params, self.decimal_comma).encode(encoding, "surrogateescape")
            )
            path.chmod(mode)


def validate_relative_path(key: str, name: str) -> str:
    """Return `name` normalised, or raise a ValueError if parallel evaluations would share that file."""
    path = os.path.normpath(name)
    if os.path.isabs(path) or path.split(os.sep)[0] in (".", ".."):
        raise ValueError(
            f"{key} must name a file inside the working directory, such as data.txt, not {name!r}"
        )
    return path


def _load_template(path: Path) -> Template:
    try:
        content = path.read_bytes()
        encoding = detect_unicode_encoding(content)
        return Template(content.decode(encoding, "surrogateescape"), encoding, path.stat().st_mode | 0o200)
    except (OSError, UnicodeError) as error:
        raise ValueError(f"templates: cannot read {path}: {getattr(error, 'strerror', error)}") from None

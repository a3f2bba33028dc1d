"""A TOML table whose errors name the file, the line, the key and the fix."""

import difflib
import re
import tomllib
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, Self

from aega_client.program.text import quote_text
from aega_server.files.decoding import FileError, normalize_text, read_text

_MAX_DEPTH = 20
_TOO_DEEP = f"tables or lists are nested more than {_MAX_DEPTH} levels deep: remove the extra levels"
# What is usually behind a syntax error on a line that looks like this.
_SYNTAX_FIXES = {
    "[“”‘’„]": 'use straight quotes (")',
    r"[^\S \t]|[\u200b\ufeff]": "replace the invisible character with a plain space",
    r'"[^"]*\\': "put a pattern or a path in 'single quotes', or write \\\\ for a backslash",
    r"=\s*[-+]?\d+(,\d|['’ ]\d)": "write numbers with a decimal point and no separators, such as 1500.5",
    r"=\s*(True|False|TRUE|FALSE)\b": "write true and false in lower case",
    r"[=\[,]\s*[-+]?(\.\d|\d+\.(?!\d))": "put a digit on both sides of a decimal point",
    r"^\s*[\w-]+\s*:": "write key = value",
    r"^[^=#\"']*[^\x00-\x7f][^=]*=": 'put the name in "quotes"',
    r"=\s*(?!true|false)[A-Za-z./]": 'put text in "quotes"',
}


class Expected(NamedTuple):
    """What a key takes, and how to say so."""

    types: Any
    description: str
    item_types: Any = object


NUMBER = Expected(int | float, "a number")
BOOLEAN = Expected(bool, "true or false")
TEXT = Expected(str, "text in quotes")


@dataclass(frozen=True)
class TomlTable:
    """Entries, with the text that they came from and the keys that lead to them."""

    entries: dict[str, Any]
    path: Path
    text: str
    keys: tuple[str, ...] = ()

    @classmethod
    def read(cls, path: Path) -> Self:
        """Read a file in any encoding that `read_text` detects, or raise a FileError."""
        text = re.sub(r"\r+\n?", "\n", read_text(path))
        lines = text.split("\n")
        try:
            entries = tomllib.loads(text)
        except tomllib.TOMLDecodeError as error:
            line = min(error.lineno, text.rstrip().count("\n") + 1)
            raise FileError(path, line, _describe_syntax_error(lines[line - 1], error.msg)) from None
        except RecursionError:
            raise FileError(path, None, _TOO_DEEP) from None
        except ValueError as error:  # an integer with more digits than Python converts
            raise FileError(path, None, str(error).partition(";")[0]) from None
        if _exceeds_depth(entries, _MAX_DEPTH):
            raise FileError(path, None, _TOO_DEEP)
        return cls(entries, path, text)

    def get_subtable(self, key: str, entries: dict[str, Any]) -> TomlTable:
        """The table under `key`."""
        return TomlTable(entries, self.path, self.text, (*self.keys, key))

    def validate_entries(
        self, expected: Mapping[str, Expected], required: Collection[str] = ()
    ) -> dict[str, Any]:
        """The entries under their keys in lower case, or a FileError for one that is not as expected."""
        entries = {}
        for written, value in self.entries.items():
            key = normalize_text(written).replace("-", "_")
            if key not in expected:
                close = difflib.get_close_matches(key, expected, n=1)
                fix = (
                    f"did you mean {close[0]}?" if close else f"use one of {', '.join(expected) or 'no keys'}"
                )
                raise self.create_error(written, f"unknown key {written}: {fix}")
            if key in entries:
                raise self.create_error(written, f"{key} is given twice: remove one")
            types, description, item_types = expected[key]
            items = value.values() if isinstance(value, dict) else value if isinstance(value, list) else ()
            is_stray_boolean = isinstance(value, bool) and types not in (bool, object)
            if (
                is_stray_boolean
                or not isinstance(value, types)
                or not all(isinstance(i, item_types) for i in items)
            ):
                found = f"the text {value!r}" if isinstance(value, str) else repr(value)
                raise self.create_error(written, f"{key} must be {description}, not {found}")
            entries[key] = value
        for key in required:
            if key not in entries:
                raise self.create_error(None, f"{key} is missing: set it to {expected[key].description}")
        return entries

    def create_error(self, key: str | tuple[str, ...] | None, problem: object) -> FileError:
        """An error at `key`, which may lead through tables, or at this table."""
        position = None
        for name in filter(None, (*self.keys, *(key if isinstance(key, tuple) else [key]))):
            spelled = re.compile(
                rf"""(?im)(?:^|^[^#\n]*?[{{\[,.])[ \t]*["']?({re.escape(name)})["']?\s*[=.\]]"""
            )
            start = 0 if position is None else self.text.rfind("\n", 0, position) + 1
            if match := spelled.search(self.text, start):
                position = match.start(1)
        line = None if position is None else self.text.count("\n", 0, position) + 1
        return FileError(self.path, line, f"{'.'.join(self.keys)}: {problem}" if self.keys else problem)


def _exceeds_depth(value: object, max_depth: int) -> bool:
    children = value.values() if isinstance(value, dict) else value if isinstance(value, list) else ()
    return max_depth < 0 or any(_exceeds_depth(child, max_depth - 1) for child in children)


def _describe_syntax_error(line: str, message: str) -> str:
    if re.search("overwrite|twice|Duplicate", message):
        fix = "it is given twice, so remove one"
    else:
        fixes = (fix for symptom, fix in _SYNTAX_FIXES.items() if re.search(symptom, line))
        fix = next(fixes, message)
    return f"{quote_text(line.strip())} is not valid TOML: {fix}"

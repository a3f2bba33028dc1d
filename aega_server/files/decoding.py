"""From the bytes of a user's file to text."""

import logging
import unicodedata
from pathlib import Path

from aega_client.program.text import detect_encoding

_log = logging.getLogger(__name__)

_BINARY_SIGNATURES = {
    b"PK\x03\x04": "a workbook or a zip archive",
    b"\xd0\xcf\x11\xe0": "a workbook",
    b"\x1f\x8b": "gzip data",
}


class FileError(ValueError):
    """An error in a user's file, with its path and line."""

    def __init__(self, path: Path, line: int | None, problem: object) -> None:
        super().__init__(f"{path}, line {line}: {problem}" if line else f"{path}: {problem}")
        self.line = line


def read_text(path: Path, encoding: str | None = None) -> str:
    """The file's text in `encoding`, or else in the detected one. A guessed code page is logged."""
    content = path.read_bytes()
    for signature, kind in _BINARY_SIGNATURES.items():
        if content.startswith(signature):
            raise FileError(path, None, f"this is {kind}, not text: save it as plain text (a table as CSV)")
    codec = encoding or detect_encoding(content)
    try:
        text = content.decode(codec)
    except LookupError:
        raise ValueError(f"unknown encoding {codec!r}: use a name such as utf-8 or cp1252") from None
    except UnicodeDecodeError as error:
        line = content[: error.start].decode(codec, "replace").count("\n") + 1
        raise FileError(path, line, f"this is not {codec} text: save the file as UTF-8") from None
    if not (encoding or codec.startswith("utf") or text.isascii()):
        _log.warning(
            "%s is not UTF-8, so it is read as %s. For a table, --encoding names another.", path, codec
        )
    return text.lstrip("\ufeff").rstrip("\x1a\0")


def normalize_text(text: str) -> str:
    """`text` without differences in case, spacing and Unicode composition."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())

"""Reading a program's output files, in bounded memory and whatever their bytes."""

import codecs
import os
import re
import time
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple, Self

from aega_client.program.text import detect_unicode_encoding, split_lines

MAX_READ_BYTES = 64 << 20
TOO_LONG = f"the output is longer than the {MAX_READ_BYTES >> 20} MB that are read"

_BLOCK_BYTES, _OVERLAP_CHARACTERS = 8 << 20, 1 << 16
_ENCODING_SAMPLE_BYTES = 1024
# Some file systems store modification times only to two seconds.
_TIMESTAMP_RESOLUTION_NS = 3 * 10**9
_NUMBER = re.compile(r"(?<![\w.])\.?\d")


class TruncatedLines(list[str]):
    """The last lines of a longer file."""


class FileSignature(NamedTuple):
    """The state of a file that existed before the run."""

    size: int
    modified_ns: int
    checksum: int

    @classmethod
    def from_path(cls, path: Path) -> Self:
        """Record the file's state, and backdate it so that any write changes its modification time."""
        status = path.stat()
        modified_ns = min(status.st_mtime_ns, time.time_ns() - _TIMESTAMP_RESOLUTION_NS)
        os.utime(path, ns=(status.st_atime_ns, modified_ns))
        return cls(status.st_size, path.stat().st_mtime_ns, _compute_checksum(path, status.st_size))

    def is_unchanged(self, path: Path) -> bool:
        return (status := path.stat()).st_size == self.size and status.st_mtime_ns == self.modified_ns

    def get_append_offset(self, path: Path) -> int:
        """Return the old size if the run has only appended to the file, and otherwise 0."""
        is_appended = path.stat().st_size > self.size and _compute_checksum(path, self.size) == self.checksum
        return self.size if is_appended else 0


def read_last_lines(path: Path, max_bytes: int, append_offset: int = 0) -> list[str]:
    """Return the lines in a file's last `max_bytes`. Before `append_offset`, only headers are kept."""
    with path.open("rb") as file:
        encoding = detect_unicode_encoding(file.read(_ENCODING_SAMPLE_BYTES))
        start = (file.seek(0, os.SEEK_END) - max_bytes) // 4 * 4  # between characters in UTF-16 and UTF-32
        is_truncated = start > append_offset
        file.seek(max(0, start))
        old = split_lines(file.read(max(0, append_offset - file.tell())).decode(encoding, errors="replace"))
        new = split_lines("…" * is_truncated + file.read().decode(encoding, errors="replace"))
    lines = [line for line in old if not _NUMBER.search(line)] + new
    return TruncatedLines(lines) if is_truncated else lines


def read_blocks(path: Path, start: int = 0) -> Iterator[str]:
    """Yield the text from byte `start` on, in overlapping blocks of whole lines."""
    with path.open("rb") as file:
        encoding = detect_unicode_encoding(file.read(_ENCODING_SAMPLE_BYTES))
        decoder = codecs.getincrementaldecoder(encoding)("replace")
        file.seek(start)
        text = ""
        while len(chunk := file.read(_BLOCK_BYTES)) == _BLOCK_BYTES:
            text += decoder.decode(chunk)
            end = text.rfind("\n", -_OVERLAP_CHARACTERS) + 1 or len(text)
            yield "\n".join(split_lines(text[:end]))
            text = text[text.find("\n", end - _OVERLAP_CHARACTERS, end) + 1 or end - _OVERLAP_CHARACTERS :]
        yield "\n".join(split_lines(text + decoder.decode(chunk, final=True)))


def _compute_checksum(path: Path, size: int) -> int:
    checksum = 0
    with path.open("rb") as file:
        while chunk := file.read(min(_BLOCK_BYTES, size - file.tell())):
            checksum = zlib.crc32(chunk, checksum)
    return checksum

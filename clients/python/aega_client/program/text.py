"""Text as programs and people write it: encodings, and the spellings of a number."""

import math
import re
import string

import charset_normalizer

PAGE_BREAK = "\f"

_ENCODINGS = ["utf_8", "cp1252", "latin_1", "utf_16_le", "utf_16_be", "utf_32_le", "utf_32_be"]
_WITHOUT_ASCII = str.maketrans("", "", string.printable)
_NUMBER = re.compile(r"([-+]?(?:\d+(?:\.\d*)?|\.\d+))(?:[edq]([-+]?\d+))?", re.IGNORECASE | re.ASCII)
# Fortran drops the letter to make room for a third digit: 0.15-103.
_BARE_EXPONENT = re.compile(r"([-+]?\d*\.\d+)([-+]\d{3})", re.ASCII)
# C, Microsoft's C, Fortran's overflowing field, R, JSON, Python and spreadsheets.
_NOT_FINITE = re.compile(
    r"[-+]?(?:[qs]?nan[qs]?(?:\(\w*\))?|inf(?:inity)?|∞|1[.,]#[a-z]+\d*(?:e[-+]\d+)?)"
    r"|\*+|na|#?n/a|null|none|#[a-z/0]+[!?]",
    re.IGNORECASE,
)
_TERMINAL_CODE = re.compile(r"\x1b(?:\[[0-?]*[ -/]*[@-~]|\][^\x07\x1b\n]*(?:\x07|\x1b\\)|\([A-Z])")


def detect_encoding(content: bytes) -> str:
    """Return the codec that decodes `content` with the fewest non-ASCII characters. It keeps a BOM.

    The library's own ranking is for prose, and takes a short table of numbers for UTF-16.
    """
    matches = charset_normalizer.from_bytes(content, cp_isolation=_ENCODINGS, threshold=math.inf)
    ranks = [(len(str(m).translate(_WITHOUT_ASCII)), _ENCODINGS.index(m.encoding)) for m in matches]
    return _ENCODINGS[min(ranks, default=(0, 0))[1]]


def detect_unicode_encoding(content: bytes) -> str:
    """Return UTF-8, unless `content` is UTF-16 or UTF-32: a stray byte in a log does not change its codec."""
    encoding = detect_encoding(content)
    return encoding if encoding.startswith("utf") else "utf_8"


def split_lines(output: str) -> list[str]:
    """Split a program's output into lines, without terminal escape codes, BOMs and padding characters."""
    output = _TERMINAL_CODE.sub("", output).replace("\ufeff", "").replace("\0", "").replace("\x1a", "")
    if PAGE_BREAK not in output:
        return output.splitlines()
    return [line if line == PAGE_BREAK else line.splitlines()[0] for line in output.splitlines(keepends=True)]


def read_number(word: str, decimal_mark: str = ".") -> float | None:
    """Return the number that `word` spells, NaN if it is not finite, or None if it is no number."""
    word = word.strip().replace("\N{MINUS SIGN}", "-")
    if decimal_mark == ",":
        word = word.translate({ord(","): ".", ord("."): ","})
    if match := _NUMBER.fullmatch(word) or _BARE_EXPONENT.fullmatch(word):
        number = float(f"{match[1]}e{match[2] or 0}")
        return number if math.isfinite(number) else math.nan
    return math.nan if _NOT_FINITE.fullmatch(word) else None


def quote_text(text: str) -> str:
    """Return `text` for an error message: in quotes, on one line and truncated."""
    return repr(text if len(text) <= 120 else f"{text[:80]}…{text[-30:]}")

"""The --output of a command: its format, the check that nothing is lost, and the file itself."""

__lazy_modules__ = ["aega_core.storage.atomic", "aega_server.files.stored_results"]

import contextlib
import io
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import click

from aega_core.storage.atomic import open_atomic
from aega_server.cli.source import Catalog, check_output
from aega_server.cli.terminal import escape_control_characters
from aega_server.files.stored_results import are_results_stored, may_contain_results

TABLE_FORMATS = ["csv", "json", "xlsx"]


def infer_format(output: Path | None, default: str) -> str:
    """The format that the suffix of `output` names, or else `default`."""
    suffix = output.suffix.lower()[1:] if output else ""
    if suffix in ("xls", "ods"):
        raise click.UsageError("workbooks are written as .xlsx, which LibreOffice opens too: rename --output")
    return suffix if suffix in TABLE_FORMATS else default


def check_replaceable(output: Path | None, catalog: Catalog, name: str) -> None:
    """Raise a ValueError if `output` is a store, or holds results that no study of `catalog` has.

    Args:
        name: the study to look at first.
    """
    if output is None or not output.is_file():
        return
    check_output(output)
    if not may_contain_results(output):
        return
    for study_name in dict.fromkeys([name, *catalog.study_names()]):
        if are_results_stored(output, catalog.study(study_name).history()):
            return
    raise ValueError(
        f"{output} may hold results that were not told yet, and they would be lost: give --output another "
        "name, or tell them, or delete the file"
    )


@contextlib.contextmanager
def open_output(output: Path | None, format: str) -> Iterator[IO[Any]]:
    """`output`, which is replaced once the block has ended, or else standard output. Binary for "xlsx"."""
    if output and str(output) != "-":
        with open_atomic(output) as temporary_file:
            text = io.TextIOWrapper(
                temporary_file, "utf-8", "backslashreplace", newline="", write_through=True
            )
            yield temporary_file if format == "xlsx" else text
            text.detach()
    elif sys.stdout.isatty():
        if format == "xlsx":
            raise click.UsageError("a workbook is no text for a terminal: give --output FILE.xlsx")
        yield _TerminalWriter()
    else:
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace", newline="")
        yield sys.stdout.buffer if format == "xlsx" else sys.stdout
        sys.stdout.flush()


class _TerminalWriter(io.StringIO):
    """Standard output when it is a terminal, which would obey escape codes in a cell."""

    def write(self, text: str) -> int:
        return sys.stdout.write(escape_control_characters(text.replace("\r\n", "\n")))

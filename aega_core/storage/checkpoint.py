"""The checkpoint file: a NumPy .npz archive of the settings, the history, what was shown, and a snapshot.

Format 1 lacks what was shown, residuals, outputs, and rows that were retried or withdrawn.
Format 2 lacks the runs that a revision has set aside.
Format 3 lacks notes, vectors, runs outside the space, and scaled equalities.
"""

import dataclasses
import json
import os
import zipfile
from tokenize import TokenError
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from aega_core.methods.protocol import Method
from aega_core.storage.atomic import open_atomic
from aega_core.study.history import History
from aega_core.study.outputs import decode_outputs, encode_outputs
from aega_core.study.settings import Settings
from aega_core.study.told_runs import Run

FORMAT = 4

# What zipfile and NumPy raise, depending on where the damage lies.
_CORRUPTION_ERRORS = (
    zipfile.BadZipFile,
    EOFError,
    KeyError,
    OSError,
    RuntimeError,
    SyntaxError,
    TokenError,
    TypeError,
    ValueError,
)

PathLike = str | os.PathLike[str]


class Checkpoint(NamedTuple):
    """The contents of a file. A damaged `snapshot` or `shown` is read as None: either replaces the other."""

    settings: Settings
    history: History
    snapshot: bytes | None
    shown: str | None
    aside: dict[int, Run]
    notes: dict[str, str]


def write_checkpoint(path: PathLike, contents: Checkpoint) -> None:
    """Replace the file at `path` atomically."""
    history = contents.history
    header = {
        "aega_checkpoint": FORMAT,
        "settings": contents.settings.to_dict(),
        "reasons": history.reasons,
        "aside": contents.aside,
        "notes": contents.notes,
    }
    with open_atomic(path) as file:
        np.savez(
            file,
            header=np.frombuffer(json.dumps(header, default=np.ndarray.tolist).encode(), dtype=np.uint8),
            x=history.x,
            kinds=history.kinds.astype(bytes),
            values=history.values,
            constraints=history.constraints,
            order=history.order,
            residuals=np.zeros((len(history.x), 0)) if history.residuals is None else history.residuals,
            outputs=np.frombuffer(encode_outputs(history.outputs), dtype=np.uint8),
            shown=np.frombuffer((contents.shown or "").encode(), dtype=np.uint8),
            snapshot=np.frombuffer(contents.snapshot or b"", dtype=np.uint8),
        )


def read_checkpoint(path: PathLike, method: Method | None = None) -> Checkpoint:
    """Reverse `write_checkpoint`.

    Raises:
        ValueError: the file is not a checkpoint, is damaged, or comes from a newer release.
    """
    with open(path, "rb") as file:
        header, history, snapshot, reported = _read_archive(path, file)
    settings = Settings.from_dict(header["settings"], method)
    return Checkpoint(
        settings,
        dataclasses.replace(history, settings=settings),
        snapshot,
        reported.decode() if reported else None,
        {int(point): run for point, run in header.get("aside", {}).items()},
        header.get("notes", {}),
    )


def _read_archive(
    path: PathLike, file: BinaryIO
) -> tuple[dict[str, Any], History, bytes | None, bytes | None]:
    try:
        with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
            header = json.loads(archive["header"].tobytes())
            version = header["aega_checkpoint"]
            if version <= FORMAT:
                history = _read_history(archive, header)
                return (
                    header,
                    history,
                    _read_optional_bytes(archive, "snapshot"),
                    _read_optional_bytes(archive, "shown"),
                )
    except _CORRUPTION_ERRORS as error:
        raise ValueError(f"{path} is not an AEGA checkpoint, or is damaged: {error}") from None
    raise ValueError(f"{path} has checkpoint format {version} and this release reads {FORMAT}: upgrade aega")


def _read_history(archive: np.lib.npyio.NpzFile, header: dict[str, Any]) -> History:
    columns: dict[str, Any] = {name: archive[name] for name in ("x", "values", "constraints", "order")}
    if header["aega_checkpoint"] > 1:
        residuals = archive["residuals"]
        columns["residuals"] = residuals if residuals.shape[1] else None
        columns["outputs"] = decode_outputs(archive["outputs"].tobytes())
    return History(
        kinds=archive["kinds"].astype(str).astype(object),
        reasons={int(point): reason for point, reason in header["reasons"].items()},
        **columns,
    )


def _read_optional_bytes(archive: np.lib.npyio.NpzFile, name: str) -> bytes | None:
    try:
        return bytes(archive[name].tobytes())
    except _CORRUPTION_ERRORS:
        return None

"""Kept run directories, each named by the id of its evaluation."""

import json
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

PARAMS_FILE = "params.json"


def create_kept_directory(keep: Path, run_id: int) -> Path:
    """Create an empty directory. An existing one, of an interrupted run or another study, is renamed."""
    directory = keep / str(run_id)
    if directory.exists():
        directory.replace(tempfile.mkdtemp(prefix=f"{run_id}.", dir=keep))
    directory.mkdir()
    return directory


def find_kept_directory(keep: Path, run_id: int, params: Mapping[str, Any]) -> Path | None:
    """Return the directory in which this point was run, if it exists."""
    for directory in [keep / str(run_id), *sorted(keep.glob(f"{run_id}.*"))]:
        try:
            recorded = json.loads((directory / PARAMS_FILE).read_text())
        except OSError, ValueError:
            continue
        # A revision may have added or removed variables since.
        if (shared := recorded.keys() & params.keys()) and all(
            recorded[name] == params[name] for name in shared
        ):
            return directory
    return None

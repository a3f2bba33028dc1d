"""Digests of a simulator's settings and files, which show which part has changed."""

import hashlib
from collections.abc import Iterable, Mapping
from pathlib import Path

from aega_client.program.copying import walk_files

type Fingerprint = dict[str, str]

# Further files share one digest.
_MAX_PART_COUNT = 300


def compute_fingerprint(
    settings: Mapping[str, object], paths: Iterable[Path], base_directory: Path, keep_directory: Path | None
) -> Fingerprint:
    """Return a digest of each setting, and of each file under `paths` by its path from `base_directory`."""
    parts = {name: compute_digest(repr(setting)) for name, setting in settings.items() if setting}
    for path in sorted(
        {path for source in paths for path in walk_files(source, keep_directory) if path.is_file()}
    ):
        if "__pycache__" in path.parts or ".git" in path.parts:
            continue
        name = str(path.relative_to(base_directory)) if path.is_relative_to(base_directory) else path.name
        name = name if len(parts) < _MAX_PART_COUNT else "one of many further files"
        try:
            with path.open("rb") as file:
                parts[name] = compute_digest(
                    parts.get(name, "") + hashlib.file_digest(file, "sha256").hexdigest()
                )
        except PermissionError:  # a program that is executable but not readable
            continue
    return parts


def compute_digest(text: str) -> str:
    return hashlib.sha256(text.encode("utf-8", "surrogateescape")).hexdigest()[:16]

"""A checked copy of a store, which may be in use."""

import contextlib
import tempfile
from pathlib import Path

from aega_server.store.database import Database, StoreError, sync_path
from aega_server.store.studies import Studies


def write_backup(store: Path, target: Path) -> dict[str, int]:
    """Copy one moment of `store` to the new file `target`, and return each study's number of results.

    The file appears only once SQLite has found it intact and every study in it has been read.

    Raises:
        OSError: there is no store, `target` exists, or the copy is damaged.
    """
    database = Database(store, read_only=True, create=False)
    if target.exists():
        raise FileExistsError(f"{target} exists, and would be lost: give the backup another name")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {target}: the directory {target.parent} does not exist")
    with tempfile.TemporaryDirectory(dir=target.parent, prefix=".aega-") as directory:
        database.copy_to(temporary_path := Path(directory, target.name).resolve())
        result_counts = _check_copy(temporary_path, store)
        sync_path(temporary_path)
        temporary_path.replace(target)
    with contextlib.suppress(OSError):  # not every file system can sync a directory
        sync_path(target.parent)
    return result_counts


def _check_copy(copy: Path, store: Path) -> dict[str, int]:
    try:
        with Database(copy, read_only=True, create=False).begin_read() as connection:
            (status,) = connection.execute("PRAGMA integrity_check").fetchone()
        if status != "ok":
            raise StoreError(status)
        with Studies(copy, read_only=True) as studies:
            return {
                name: sum(
                    int(((page.order >= 0) & ~page.void).sum())
                    for _, page in studies.study(name).history_pages()
                )
                for name in studies.study_names()
            }
    except StoreError as error:
        raise StoreError(f"no backup was written, because the copy of {store} is damaged: {error}") from None

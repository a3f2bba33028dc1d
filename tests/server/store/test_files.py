"""The store's files: their permissions, network file systems, and backups."""

import os
import stat
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest
from click.testing import CliRunner

from aega_server.cli import main
from aega_server.store.database import StoreError
from aega_server.store.studies import Studies
from tests.server.store.test_formats import extract_store
from tests.server.store.test_store import SQUARE, copy_as_crashed, run_rounds, run_sql


@pytest.fixture(autouse=True)
def permissive_umask(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    previous = os.umask(0)
    yield
    os.umask(previous)


@pytest.fixture
def mount(tmp_path, monkeypatch):
    """mount(type, options) makes the system report that file system for the test's directory."""

    def report_mount(fstype, opts="rw"):
        rows = [("/", "ext4", "rw"), (tmp_path, "autofs", "rw"), (tmp_path, fstype, opts)]
        mounts = [SimpleNamespace(mountpoint=str(path), fstype=name, opts=text) for path, name, text in rows]
        monkeypatch.setattr(psutil, "disk_partitions", lambda all: mounts)

    return report_mount


def read_modes():
    return {path.name: stat.S_IMODE(path.stat().st_mode) for path in Path().iterdir()}


def run_backup(*arguments):
    return CliRunner().invoke(main, ["backup", *arguments], catch_exceptions=False)


def test_only_the_owner_can_read_a_store_or_its_backup():
    with Studies("studies.db"):
        run_backup("copy.db")
        names = ["copy.db", *(f"studies.db{suffix}" for suffix in ("", "-lock", "-shm", "-wal"))]
        assert read_modes() == dict.fromkeys(names, 0o600)


@pytest.mark.parametrize("file_system", ["nfs4", "lustre", "fuse.glusterfs"])
def test_a_store_on_a_network_uses_no_shared_memory(mount, file_system):
    mount(file_system)
    with Studies("s.db") as studies:
        run_rounds(studies.create_study("s", **SQUARE), 2)
        assert read_modes() == dict.fromkeys(["s.db", "s.db-lock", "s.db-journal"], 0o600)
        with Studies("s.db", read_only=True) as reader:
            assert reader.study("s").evaluations == 10 and reader.study("s").optima()
    assert read_modes().keys() == {"s.db", "s.db-lock"}


@pytest.mark.parametrize(("file_system", "options"), [("nfs", "rw,nolock"), ("fuse.sshfs", "rw")])
def test_a_network_without_locks_is_refused(mount, file_system, options):
    mount(file_system, options)
    with pytest.raises(StoreError, match="without locks"):
        Studies("s.db")
    assert not read_modes()


def test_a_log_on_a_network_is_opened_only_by_the_sole_writer(mount):
    with Studies("s.db") as studies:
        run_rounds(studies.create_study("s", **SQUARE), 2)
        copy_as_crashed("s.db", "crashed.db")
        mount("nfs")
        with pytest.raises(StoreError, match="unsafe to read over a network"):
            Studies("s.db", read_only=True)
        with pytest.raises(StoreError, match="in use"):
            Studies("s.db")
    with Studies("crashed.db") as studies:
        assert studies.study("s").evaluations == 10 and not Path("crashed.db-wal").exists()


def test_a_backup_of_a_store_in_use_holds_every_result():
    with Studies("studies.db") as studies:
        run_rounds(study := studies.create_study("s", **SQUARE), 3)
        assert "1 study with 15 results" in run_backup("a b?#.db").output
        with Studies("a b?#.db") as copies:
            assert copies.study("s").history().values.tolist() == study.history().values.tolist()


def test_a_backup_leaves_an_earlier_format_as_it_is(tmp_path):
    written = extract_store(1, "stopped", tmp_path)[0].read_bytes()
    assert "6 studies" in run_backup("copy.db").output and Path("studies.db").read_bytes() == written


def test_no_backup_is_empty_or_damaged_or_replaces_a_file():
    assert "there is no store at studies.db" in run_backup("copy.db").output and not read_modes()
    with Studies("studies.db") as studies:
        run_rounds(studies.create_study("s", **SQUARE), 1)
    Path("sheet.csv").write_text("id,value")
    for target, cause in {"sheet.csv": "exists", "studies.db": "exists", "no/copy.db": "not exist"}.items():
        assert cause in run_backup(target).output
    run_sql("studies.db", "UPDATE events SET x = x'01' WHERE number = 1")
    result = run_backup("copy.db")
    assert result.exit_code == 1 and "damaged" in result.output
    assert read_modes().keys() == {"sheet.csv", "studies.db", "studies.db-lock"}

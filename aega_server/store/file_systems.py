"""Which of SQLite's mechanisms the file system of a store supports."""

import enum
from pathlib import Path

import psutil

_NETWORK_TYPES = frozenset(
    {"nfs", "nfs4", "cifs", "smb3", "smbfs", "afpfs", "9p", "afs"}
    | {"beegfs", "ceph", "ceph-fuse", "glusterfs", "gpfs", "lustre", "panfs", "wekafs"}
)
# With these types or mount options, one host does not see another's locks.
_UNLOCKED_TYPES = frozenset({"sshfs", "rclone", "s3fs", "gcsfuse", "webdav"})
_UNLOCKED_OPTIONS = frozenset(
    {
        "nolock",
        "nolocks",
        "locallocks",
        "local_lock=all",
        "local_lock=posix",
        "localflock",
        "noflock",
        "nobrl",
    }
)


class Sharing(enum.Enum):
    """How other hosts can reach a file."""

    LOCAL = enum.auto()
    NETWORK = enum.auto()  # locks work across hosts, but the shared memory of a write-ahead log does not
    NETWORK_WITHOUT_LOCKS = enum.auto()


def detect_sharing(file: Path) -> Sharing:
    """Classify the file system that holds the resolved path `file`."""
    mounts = [mount for mount in psutil.disk_partitions(all=True) if file.is_relative_to(mount.mountpoint)]
    if not mounts:
        return Sharing.LOCAL
    # Of several mounts at one directory, as under an automounter, the last is on top.
    mount = max(reversed(mounts), key=lambda mount: len(mount.mountpoint))
    file_system = mount.fstype.removeprefix("fuse.")
    if file_system not in _NETWORK_TYPES | _UNLOCKED_TYPES:
        return Sharing.LOCAL
    has_locks = file_system in _NETWORK_TYPES and _UNLOCKED_OPTIONS.isdisjoint(mount.opts.split(","))
    return Sharing.NETWORK if has_locks else Sharing.NETWORK_WITHOUT_LOCKS

"""Terminates the simulators of a process that was killed: `python watchdog.py PARENT DIRECTORY`.

It reads a line "PID" for each process group that starts, and "-PID" for each that has ended. When its
parent is gone, it terminates the groups that are left and deletes DIRECTORY.
"""

import os
import select
import signal
import sys
import time

GRACE_SECONDS = 2
# The end of the input tells at once that the parent has died, unless a fork of it holds the pipe open.
_POLL_SECONDS = 1


def signal_group(group: int, signal_number: int) -> bool:
    """Send a signal, and return whether the group still exists."""
    try:
        os.killpg(group, signal_number)
    except ProcessLookupError, PermissionError:
        return False
    return True


def wait_for_orphans(parent: int) -> set[int]:
    """Wait for the parent's death, and return the groups that it left."""
    groups, partial_line = set[int](), b""
    while True:
        if not select.select([0], [], [], _POLL_SECONDS)[0]:
            if os.getppid() != parent:
                return groups
        elif chunk := os.read(0, 1 << 16):
            *lines, partial_line = (partial_line + chunk).split(b"\n")
            for group in map(int, lines):
                groups.add(group) if group > 0 else groups.discard(-group)
        else:
            return groups


def main(parent: int, directory: str) -> None:
    signal.signal(signal.SIGTERM, signal.SIG_IGN)  # a scheduler's SIGKILL may follow, and only to the parent
    groups = [group for group in wait_for_orphans(parent) if signal_group(group, signal.SIGTERM)]
    deadline = time.monotonic() + GRACE_SECONDS
    while groups and time.monotonic() < deadline:
        time.sleep(0.02)
        groups = [group for group in groups if signal_group(group, 0)]
    for group in groups:
        signal_group(group, signal.SIGKILL)

    import shutil  # late, as it would double the time to start

    shutil.rmtree(directory, ignore_errors=True)


if __name__ == "__main__":
    main(int(sys.argv[1]), sys.argv[2])

"""A real `aega serve`, for benchmarks and tests."""

import os
import re
import subprocess
import sys
from pathlib import Path
from typing import IO, Self


class ServerProcess:
    """Starts at once, and comes back on the same port and store after a kill."""

    def __init__(self, store: Path, *flags: object, port: int = 0, log: IO[str] | None = None) -> None:
        self.store, self.port, self._flags, self._log = store, port, flags, log
        self.start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.kill()

    def start(self, **variables: str) -> None:
        """Start it, with these added to its environment."""
        flags = ["--store", self.store, "--port", self.port, *self._flags]
        command = [sys.executable, "-m", "aega_server", "serve", *map(str, flags)]
        self.process = subprocess.Popen(
            command, stdout=subprocess.PIPE, stderr=self._log, env=os.environ | variables, text=True
        )
        assert self.process.stdout is not None
        line = self.process.stdout.readline()
        if not line.startswith("Serving on "):
            self.kill()
            raise RuntimeError("the server did not start")
        self.address = line.split()[2]
        self.port = int(self.address.rpartition(":")[2])

    def read_peak_megabytes(self) -> float:
        """The most memory that it has held. Linux only."""
        status = Path(f"/proc/{self.process.pid}/status").read_text()
        return int(re.findall(r"VmHWM:\s*(\d+)", status)[0]) * 1024 / 1e6

    def kill(self) -> None:
        with self.process:
            self.process.kill()

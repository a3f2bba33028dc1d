"""Where a command finds its study: in a store, or on a server."""

__lazy_modules__ = [
    "aega_client",
    "aega_client.program.copying",
    "aega_server.store.studies",
    "aega_server.store.study",
]

import contextlib
import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import click

from aega_client import Client, RemoteStudy
from aega_client.program.copying import is_store_file
from aega_server.store.studies import Studies
from aega_server.store.study import StoredStudy

type Catalog = Client | Studies
type Study = RemoteStudy | StoredStudy
type Command = Callable[..., None]

DEFAULT_STORE = Path("studies.db")
FILE = click.Path(dir_okay=False, path_type=Path)

store_option = click.option(
    "--store", type=FILE, default=DEFAULT_STORE, help="The file that holds the studies."
)
token_option = click.option(
    "--token-file", type=FILE, help="A file with the bearer token, or set AEGA_TOKEN."
)
insecure_option = click.option(
    "--insecure", is_flag=True, help="Allow a network address without TLS and a token."
)

# A person is waiting for these commands, unlike for a worker, which waits for a restart.
_RECONNECT_SECONDS = 15


@dataclass(frozen=True)
class StudySource:
    """The --store or --server options."""

    server: str | None
    token_file: Path | None
    tls: bool
    tls_ca: Path | None
    insecure: bool
    store: Path = DEFAULT_STORE

    def connect_client(self, **options: Any) -> Client:
        """Return a client of the server."""
        assert self.server is not None
        return Client(
            self.server,
            token_file=self.token_file,
            tls=self.tls,
            tls_ca=self.tls_ca,
            insecure=self.insecure,
            **options,
        )

    def open_catalog(self, *, read_only: bool = False, create: bool = False) -> Catalog:
        """Open the store or connect to the server. With `read_only`, a store opens while it is served."""
        if self.server is not None:
            return self.connect_client(reconnect_timeout=_RECONNECT_SECONDS)
        return Studies(self.store, read_only=read_only, create=create)

    @contextlib.contextmanager
    def open_study(self, name: str) -> Iterator[Study]:
        """Open a study for reading."""
        with self.open_catalog(read_only=True) as catalog:
            yield catalog.study(name)


def check_output(path: Path) -> None:
    """Raise a ValueError if writing to `path` would destroy a store."""
    if is_store(path):
        raise ValueError(f"{path} is a store, and would be lost: give --output another name")


def is_store(path: Path) -> bool:
    """Return whether `path` is one of a store's files. One that this process may have open is not opened."""
    if not path.is_file() or is_store_file(path):
        return path.is_file()
    with path.open("rb") as file:
        return file.read(16) == b"SQLite format 3\0"


def add_source_options(command: Command) -> Command:
    """Add --store and the server's options, and pass them as `source`."""
    return store_option(_add_server_options(command, required=False))


def add_server_options(command: Command) -> Command:
    """Add the server's options alone, and pass them as `source`."""
    return _add_server_options(command, required=True)


def _add_server_options(command: Command, required: bool) -> Command:
    @click.option("--server", metavar="HOST:PORT", required=required, help="The address of `aega serve`.")
    @token_option
    @click.option("--tls", is_flag=True, help="Use TLS, trusting the usual authorities.")
    @click.option("--tls-ca", type=FILE, help="Use TLS, trusting this PEM certificate.")
    @insecure_option
    @functools.wraps(command)
    def with_source(**options: Any) -> None:
        source = StudySource(
            **{key: options.pop(key) for key in StudySource.__dataclass_fields__ if key in options}
        )
        origin = click.get_current_context().get_parameter_source("store")
        if source.server is not None and origin is click.core.ParameterSource.COMMANDLINE:
            raise click.UsageError("give --store or --server, not both")
        command(source=source, **options)

    return with_source

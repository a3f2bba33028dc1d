"""`aega serve`."""

import contextlib
import gc
import os
import queue
import threading
from pathlib import Path

import click

from aega_server.cli.source import FILE, insecure_option, store_option, token_option
from aega_server.cli.terminal import handle_stop_signals, print_message

_PORT = click.IntRange(0, 65535)
_STOP_SECONDS = 19.0  # within the manual's 20, and so within a scheduler's usual 30


@click.command()
@store_option
@click.option("--host", default="127.0.0.1", help="The address to listen on.")
@click.option("--port", type=_PORT, default=50051, metavar="PORT", help="0 picks a free port.")
@click.option("--dashboard", type=_PORT, metavar="PORT", help="Also serve the live page on this port.")
@click.option(
    "--lease",
    type=click.FloatRange(0, 1e6, min_open=True),
    default=60,
    metavar="SECONDS",
    help="How long a silent worker keeps its points.",
)
@click.option("--tls-cert", type=FILE, help="The server's PEM certificate chain.")
@click.option("--tls-key", type=FILE, help="Its PEM private key.")
@token_option
@insecure_option
def serve(
    store: Path,
    host: str,
    port: int,
    dashboard: int | None,
    lease: float,
    tls_cert: Path | None,
    tls_key: Path | None,
    token_file: Path | None,
    insecure: bool,
) -> None:
    """Serve a store's studies to workers, until Ctrl-C or SIGTERM."""
    from aega_server.rpc.access import Access
    from aega_server.rpc.server import Server
    from aega_server.store.studies import Studies

    access = Access.load(token_file=token_file, tls_cert=tls_cert, tls_key=tls_key, insecure=insecure)
    access.check_host(host)
    signals: queue.SimpleQueue[int] = queue.SimpleQueue()  # safe to use in a signal handler, unlike an Event
    with handle_stop_signals(signals.put), contextlib.ExitStack() as stack:
        studies = stack.enter_context(Studies(store, lease_seconds=lease))
        server = stack.enter_context(Server(studies, host=host, port=port, access=access))
        lines = [f"Serving on {server.address}"]
        if dashboard is not None:
            from aega_server.web.dashboard import Dashboard

            lines.append(
                f"Dashboard on {stack.enter_context(Dashboard(studies, host, dashboard, access)).url}"
            )
        print_message("\n".join(lines))
        gc.freeze()  # or every full collection would walk through all that was imported
        _wait_for_signal(signals)
        # Ending at any moment is safe, since every change is on disk before the search sees it.
        deadline = threading.Timer(_STOP_SECONDS, os._exit, [0])
        deadline.daemon = True
        deadline.start()
    if server.is_busy:  # Python would wait for that call's thread
        os._exit(0)
    deadline.cancel()


def _wait_for_signal(signals: queue.SimpleQueue[int]) -> None:
    # The timeout lets Python see a signal that the system gave to one of gRPC's threads.
    while True:
        with contextlib.suppress(queue.Empty):
            signals.get(timeout=0.25)
            return

"""Writes `studies-N.tar.xz`, and what its stores showed. Run it with the release to be preserved.

It uses only the public client and a real `aega serve`, so that any release can run it.
"""

import json
import math
import signal
import sqlite3
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import numpy as np

from aega_client import Client
from aega_core import Choice, Classic, Integer, Real

SQUARE = [(-6, 6), (-6, 6)]
MIXED = {"x": Real(-6, 6), "y": Real(-6, 6), "n": Integer(0, 4), "alloy": Choice(["steel", "brass"])}
SWITCHED = {
    "x": Real(-6, 6, step=0.25),
    "y": Real(-6, 6, when={"kind": ["free"]}),
    "kind": Choice(["free", "held"]),
}
STUDIES = {
    "plain": {"space": SQUARE, "budget": 600},
    "rounded": {"space": SQUARE, "budget": 800},
    "patient": {"space": SQUARE, "budget": 5000, "patience": 200},
    "noisy": {"space": SQUARE, "budget": 1600, "noisy": True},
    "classic": {"space": SQUARE, "budget": 1000, "method": Classic(population_size=12)},
    "mixed": {"space": MIXED, "budget": 800, "constraints": 1},
    # Since format 2:
    "fit": {"space": SQUARE, "budget": 200, "residuals": "y - seen", "measurements": {"seen": [11, 7]}},
    "limited": {"space": SQUARE, "budget": 300, "value": "cost", "constraints": {"calm": "sway <= 5"}},
    "switched": {"space": SWITCHED, "budget": 300},
    "unfinished": {"space": SQUARE, "budget": 400},
    # Since format 3:
    "tradeoff": {
        "space": SQUARE,
        "budget": 200,
        "direction": None,
        "objectives": {"cost": "minimize", "sway": "maximize"},
    },
    "sheet": {"space": SQUARE, "budget": 120, "noisy": True},
    "revised": {"space": SQUARE, "budget": 300},
}
STOP_AFTER = {"unfinished": 104, "sheet": 40, "revised": 160}


def compute_results(name, batch):
    """The values and constraints of a study's points."""
    x, y = batch.x[:, 0], batch.x[:, 1]
    values = (x**2 + y - 11) ** 2 + (x + y**2 - 7) ** 2
    if name == "rounded":
        return values.round(2), None
    if name in ("noisy", "sheet"):
        return values + np.random.default_rng(batch.ids[:1]).normal(0, 0.02, len(x)), None
    if name == "mixed":
        return values + 10 + (batch.x[:, 2] - 2) ** 2 + 3 * batch.x[:, 3], x - 3.2
    if name == "fit":
        return [{"y": row} for row in np.column_stack([x**2 + y, x + y**2]).tolist()], None
    if name in ("limited", "tradeoff"):
        return [{"cost": cost, "sway": sway} for cost, sway in zip(values, x * y, strict=True)], None
    return values, None


def run_study(name, study, until=math.inf):
    while not study.done and study.evaluations < until:
        batch = study.ask(8)
        study.tell(batch.ids, *compute_results(name, batch))


def revise_with_open_points(study):
    """Narrow the bounds while four points are leased, and tell two of them after the revision."""
    batch = study.ask(4)
    revised = study.revised(space=[(0, 6), (-6, 6)], budget=80)
    study.tell(batch.ids[:2], compute_results("revised", batch)[0][:2])
    run_study("revised", revised)


def describe_study(study):
    """Return what a user can see of a study. Two checksums represent its history."""
    history, progress = study.history(), study.progress()
    fields = ("value", "converged", "feasible", "visits", "standard_error")
    return {
        "evaluations": progress.evaluations,
        "done": progress.done,
        "history": [math.fsum(np.nan_to_num(part).flat) for part in (history.x, history.values)],
        "trace": np.array([*vars(study.trace()).values()]).tolist(),
        **{
            name: [[elite.x.tolist(), *(getattr(elite, field) for field in fields)] for elite in elites]
            for name, elites in (("optima", study.optima()), ("population", study.population()))
        },
    }


def make_store(store, stop_signal):
    command = [sys.executable, "-m", "aega_server", "serve", "--port", "0", "--store", store]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        with Client(server.stdout.readline().split()[2], connect_timeout=60) as client:
            for name, options in STUDIES.items():
                study = client.create_study(name, **{"direction": "minimize", "seed": 2, **options})
                run_study(name, study, until=STOP_AFTER.get(name, math.inf))
            client.study("sheet").ask_by_hand(6)
            revise_with_open_points(client.study("revised"))
            listing = {name: describe_study(client.study(name)) for name in client.study_names()}
        server.send_signal(stop_signal)
    return listing


def main():
    with tempfile.TemporaryDirectory() as directory:
        listing = make_store(stopped := Path(directory, "stopped.db"), signal.SIGTERM)
        crashed, killed = Path(directory, "crashed.db"), Path(directory, "killed.db")
        assert make_store(crashed, signal.SIGKILL) == listing
        connection = sqlite3.connect(crashed)
        connection.execute("VACUUM INTO ?", [str(killed)])  # the same rows, without a long log
        stem = Path(__file__).with_name(f"studies-{connection.execute('PRAGMA user_version').fetchone()[0]}")
        connection.close()
        with tarfile.open(f"{stem}.tar.xz", "w:xz") as archive:
            for store in (stopped, killed):
                archive.add(store, store.name)
    lines = (f"{json.dumps(name)}: {json.dumps(entry)}" for name, entry in listing.items())
    stem.with_suffix(".json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    main()

"""The results file: per row, each seed's scores; and the tables of times and memory."""

import json
from pathlib import Path

import numpy as np

PATH = Path(__file__).with_name("results.json")


class Results:
    """What was measured. With no `path`, it lives in memory only."""

    def __init__(self, path=PATH):
        self._path, self._changed = path, set()
        self.rows = self._read()

    def has(self, trial):
        """Whether this very run is stored."""
        return str(trial.seed) in self.rows.get(trial.row, {})

    def enter(self, trial, score):
        """Take a run's scores, or None if the peer cannot take the problem."""
        scores = score and [round(float(figure), 5) for figure in score]
        self.put(trial.row, self.rows.get(trial.row, {}) | {str(trial.seed): scores})

    def put(self, row, data):
        """Replace a row. An empty one is not saved."""
        self.rows[row] = data
        self._changed.add(row)

    def save(self, wanted):
        """Write the rows that are `wanted`, keeping what another run has written meanwhile."""
        if self._path is None:
            return
        self.rows, self._changed = self._read() | {row: self.rows[row] for row in self._changed}, set()
        kept = sorted((row, data) for row, data in self.rows.items() if data and row in wanted)
        lines = ",\n".join(f"{json.dumps(row, ensure_ascii=False)}: {json.dumps(data)}" for row, data in kept)
        draft = self._path.with_suffix(".new")
        draft.write_text(f"{{\n{lines}\n}}\n", encoding="utf-8")
        draft.replace(self._path)

    def scores(self, trials):
        """Shape (seeds, trials, 2), for the seeds that all the rows of `trials` have. NaN: not taken."""
        rows = [self.rows.get(trial.row, {}) for trial in trials]
        seeds = sorted(set.intersection(*map(set, rows)))
        table = [[row[seed] or (np.nan, np.nan) for row in rows] for seed in seeds]
        return np.reshape(table, (len(seeds), len(rows), 2))

    def _read(self):
        return (
            json.loads(self._path.read_text(encoding="utf-8")) if self._path and self._path.exists() else {}
        )

"""Results that a worker could not deliver: a JSON file each, until a worker of that study can."""

import contextlib
import functools
import json
import os
import tempfile
import uuid
from pathlib import Path
from typing import Any

import numpy as np

from aega_client.connection import log
from aega_client.generated import study_service_pb2 as pb
from aega_client.results import Evaluation
from aega_client.study import RemoteStudy
from aega_core.problem.variables import validate_integer
from aega_core.storage.atomic import sync_to_disk
from aega_core.study.history import History
from aega_core.study.outputs import columns_to_rows

DIRECTORY_NAME = "aega-undelivered"
FORMAT = 1


class ResultSpool:
    """The files of one study, in the first writable of the current, home and temporary directories."""

    def __init__(self, study: RemoteStudy) -> None:
        self._study = study
        self._directories: list[Path] = []
        for get_parent in (Path.cwd, Path.home, tempfile.gettempdir):
            with contextlib.suppress(OSError, RuntimeError):
                self._directories.append(Path(get_parent(), DIRECTORY_NAME))
        self._files: dict[int, Path] = {}  # by turn

    def sync_files(self, evaluations: list[Evaluation]) -> None:
        """Make the files that this worker has written hold these results and no others, as far as can be."""
        for turn in self._files.keys() - {evaluation.job.sequence_number for evaluation in evaluations}:
            _remove_file(self._files.pop(turn))
        for evaluation in evaluations:
            if evaluation.job.sequence_number not in self._files and (path := self._write_file(evaluation)):
                self._files[evaluation.job.sequence_number] = path

    def describe_location(self, evaluations: list[Evaluation]) -> str:
        """Say where these results are saved. One that could not be saved is included as JSON."""
        directories = sorted({str(path.parent) for path in self._files.values()})
        kept = f"{len(self._files)} undelivered results are" if len(self._files) > 1 else "the result is"
        parts = (
            [f"{kept} kept in {' and '.join(directories)}, for the next start to deliver"]
            if directories
            else []
        )
        if unsaved := [
            self._to_json(evaluation)
            for evaluation in evaluations
            if evaluation.job.sequence_number not in self._files
        ]:
            parts.append(f"these results were not delivered, and could not be saved: {' '.join(unsaved)}")
        return "; ".join(parts)

    def deliver_files(self) -> None:
        """Deliver what earlier workers have left, also for the revisions that this study has replaced."""
        paths = self._list_files()
        if not paths:
            return
        connection = self._study._connection
        revisions = [
            RemoteStudy(
                connection, connection.call_with_retry("GetStudy", pb.GetStudyRequest(study=name)).study
            )
            for name in self._study.earlier_revisions
        ]
        count = sum(
            _deliver_files(study, [path for path in paths if path.name.startswith(f"{study._uid}-")])
            for study in (self._study, *revisions)
        )
        if count:
            log.warning("delivered %d result%s that an earlier worker had kept", count, "s" * (count > 1))

    def _list_files(self) -> list[Path]:
        paths = []
        for directory in dict.fromkeys(self._directories):
            for path in sorted(directory.glob("*.json")):
                with contextlib.suppress(OSError):
                    if path.stat().st_uid == os.getuid():  # others can write to the temporary directory
                        paths.append(path)
        return paths

    def _write_file(self, evaluation: Evaluation) -> Path | None:
        name = f"{self._study._uid}-{evaluation.job.id}-{uuid.uuid4().hex[:8]}"
        for directory in self._directories:
            temporary_path = directory / f".{name}"
            try:
                directory.mkdir(mode=0o700, exist_ok=True)
                with open(temporary_path, "x", opener=functools.partial(os.open, mode=0o600)) as file:
                    file.write(self._to_json(evaluation) + "\n")
                    file.flush()
                    sync_to_disk(file.fileno())
                return temporary_path.rename(directory / f"{name}.json")
            except OSError:
                _remove_file(temporary_path)
        return None

    def _to_json(self, evaluation: Evaluation) -> str:
        job, answers = evaluation.job, evaluation.to_tell
        entry = {
            "aega_result": FORMAT,
            "study": self._study.name,
            "id": job.id,
            "params": job.params,
            "x": job.x.tolist(),
            "value": None if np.isnan(answers.values[0]) else answers.values[0],
            "reason": evaluation.failure and evaluation.failure.reason,
            "outputs": columns_to_rows(answers.outputs, 1)[0],
        }
        for key, table in (("constraints", answers.constraints), ("residuals", answers.residuals)):
            if table is not None and not np.isnan(table).all():
                entry[key] = table[0]
        return json.dumps(entry, default=lambda array: array.tolist())


def _deliver_files(study: RemoteStudy, paths: list[Path]) -> int:
    """Deliver and delete the files, and return their count. An invalid file is logged, and stays."""
    if not paths:
        return 0
    history, count = study.history(), 0
    for path in paths:
        try:
            _deliver_entry(study, json.loads(path.read_bytes()), history)
        except FileNotFoundError:  # another worker has delivered it
            continue
        except (ValueError, KeyError, TypeError) as error:
            log.warning("cannot deliver %s: %s: %s", path, type(error).__name__, error)
            continue
        _remove_file(path)
        count += 1
    return count


def _deliver_entry(study: RemoteStudy, entry: dict[str, Any], history: History) -> None:
    if entry["aega_result"] > FORMAT:
        raise ValueError("it comes from a newer release")
    point, x = validate_integer("id", entry["id"], 0), entry["x"]
    values = [entry.get("residuals", entry["value"])]
    constraints = [entry["constraints"]] if "constraints" in entry else None
    details = {"reasons": [entry["reason"]], "outputs": [entry["outputs"]] if entry["outputs"] else None}
    if point < len(history.x) and history.x[point].tolist() == x:
        study.tell([point], values, constraints, **details)
    elif entry["reason"] is None:  # the store went back to a backup, so the id is not this point's
        study.add([x], values, constraints, **details)


def _remove_file(path: Path) -> None:
    with contextlib.suppress(OSError):
        path.unlink(missing_ok=True)
        path.parent.rmdir()  # only if it is empty now

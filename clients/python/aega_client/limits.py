"""What a server accepts. A client splits its calls to stay within these."""

import json
from collections.abc import Iterator, Mapping

import numpy as np

from aega_client.generated import study_service_pb2 as pb
from aega_core.arrays import Ints
from aega_core.study.answers import Answers
from aega_core.study.outputs import Outputs
from aega_core.study.settings import Settings

MAX_STUDIES = 10_000
MAX_VARIABLES = 1_000
MAX_CONSTRAINTS = 1_000
MAX_RESIDUALS = 10_000
MAX_OUTPUTS = 1_000  # names in a study
MAX_OUTPUT_NUMBERS = 250_000  # in the vectors of one result
MAX_SETTINGS_BYTES = 1_000_000
MAX_NOTE_BYTES = 1 << 18
MAX_NAME_LENGTH = 256
MAX_REVISION_NAME_LENGTH = MAX_NAME_LENGTH + len(f"@{MAX_STUDIES}")
MAX_REASON_BYTES = 16_384
MAX_BUDGET = 2**63 - 1
MAX_BATCH_SIZE = 10_000
MAX_ADDED_POINTS = 10_000_000
MAX_ADDED_BYTES = 512_000_000
MAX_MESSAGE_BYTES = 4 * 2**20  # gRPC's default, so that no client has to raise it
MAX_CALLS_PER_STUDY = 512
MAX_WATCHERS = 256

# The rest of a message is reserved for names and tokens.
MAX_PAYLOAD_BYTES = 3 * 2**20
_ROW_OVERHEAD = 64  # id, order, kind and framing


def estimate_row_bytes(numbers: int) -> int:
    """Return an upper bound on the wire size of a row of `numbers` doubles, without its reason."""
    return 8 * numbers + _ROW_OVERHEAD


def get_max_batch_size(variables: int) -> int:
    """Return the maximum number of points in one reply to Ask."""
    return min(MAX_BATCH_SIZE, MAX_PAYLOAD_BYTES // estimate_row_bytes(variables))


def split_into_messages(answers: Answers, variables: int = 0) -> Iterator[slice]:
    """Split results, each with `variables` more numbers, into slices that each fit a message."""
    count, residuals = len(answers.values), 0 if answers.residuals is None else answers.residuals.shape[1]
    if count == 1:  # the commonest call, kept quick
        yield slice(0, 1)
        return
    numbers = variables + 1 + answers.constraints.shape[1] + residuals + 2 * len(answers.outputs)
    sizes = estimate_row_bytes(numbers) + 8 * _count_vector_numbers(answers.outputs, count)
    if answers.reasons:
        sizes += [len(clip_reason(reason).encode()) if reason else 0 for reason in answers.reasons]
    ends, start = np.cumsum(sizes), 0
    while start < count:
        fitting = int(np.searchsorted(ends, ends[start] - sizes[start] + MAX_PAYLOAD_BYTES))
        stop = min(max(fitting, start + 1), start + MAX_BATCH_SIZE)
        yield slice(start, stop)
        start = stop


def check_settings(message: pb.Settings) -> None:
    """Raise a ValueError unless a server takes these."""
    longest = max((len(variable.name) for variable in message.variables), default=0)
    sizes = {
        "variables": (len(message.variables), MAX_VARIABLES),
        "constraints": (max(message.constraint_count, len(message.constraints)), MAX_CONSTRAINTS),
        "residuals": (message.residual_count, MAX_RESIDUALS),
        "characters in a variable's name": (longest, MAX_NAME_LENGTH),
        "bytes of settings": (message.ByteSize(), MAX_SETTINGS_BYTES),
    }
    for what, (size, limit) in sizes.items():
        if size > limit:
            raise ValueError(f"a stored study has at most {limit} {what}, not {size}")


def check_notes(notes: Mapping[str, str]) -> None:
    """Raise a ValueError if these are too large to be all the notes of a study."""
    if (size := len(json.dumps(dict(notes)))) > MAX_NOTE_BYTES:
        raise ValueError(f"notes must be at most {MAX_NOTE_BYTES} bytes in all, not {size}")


def check_table(points: int, settings: Settings, outputs: int) -> None:
    """Raise a ValueError if `points` rows with `outputs` outputs each exceed the size of one addition."""
    numbers = len(settings.space.names) + settings.constraints + settings.residuals + outputs
    if 8 * points * numbers > MAX_ADDED_BYTES:
        raise ValueError(f"a table must be at most {MAX_ADDED_BYTES} bytes: add it in parts")


def check_outputs(outputs: Outputs) -> None:
    """Raise a ValueError unless a server takes these."""
    if len(outputs) > MAX_OUTPUTS:
        raise ValueError(
            f"outputs: a stored study has at most {MAX_OUTPUTS} different names, not {len(outputs)}"
        )
    for name in outputs:
        if len(name.encode()) > MAX_NAME_LENGTH:
            raise ValueError(f"outputs: a name has at most {MAX_NAME_LENGTH} bytes, unlike {name[:40]!r}...")
    count = len(next(iter(outputs.values()), ()))
    if (max_count := _count_vector_numbers(outputs, count).max(initial=0)) > MAX_OUTPUT_NUMBERS:
        raise ValueError(
            f"outputs: one result's vectors hold at most {MAX_OUTPUT_NUMBERS} numbers, not {max_count}"
        )


def _count_vector_numbers(outputs: Outputs, count: int) -> Ints:
    numbers = np.zeros(count, dtype=np.int64)
    for column in outputs.values():
        if column.dtype.hasobject and count:
            numbers += [getattr(entry, "size", 0) for entry in column]
    return numbers


def clip_reason(reason: str | None) -> str:
    """Truncate a reason to the limit, keeping its head (the cause) and its tail (stderr)."""
    data = (reason or "").encode(errors="backslashreplace")
    if len(data) > MAX_REASON_BYTES:
        gap, head = b" [...] ", MAX_REASON_BYTES // 4
        data = data[:head] + gap + data[head + len(gap) - MAX_REASON_BYTES :]
    return data.decode(errors="ignore")

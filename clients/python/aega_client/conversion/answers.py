"""Converts results to and from messages."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from aega_client import limits
from aega_client.conversion.arrays import flatten_table, to_float_array, unflatten_table
from aega_client.generated import study_service_pb2 as pb
from aega_core.study.answers import Answers, parse_results
from aega_core.study.outputs import Outputs
from aega_core.study.settings import Settings


def split_answers(answers: Answers, variables: int = 0) -> Iterator[tuple[slice, dict[str, Any]]]:
    """Split results over messages: each part's rows, and its fields of a TellRequest or AddRequest.

    Raises:
        ValueError: there are more outputs than a server takes.
    """
    if answers.outputs:
        limits.check_outputs(answers.outputs)
    for rows in limits.split_into_messages(answers, variables):
        part = answers if rows.stop - rows.start == len(answers.values) else answers.select_rows(rows)
        fields: dict[str, Any] = {
            "values": flatten_table(part.values),
            "constraints": flatten_table(part.constraints),
        }
        if part.reasons is not None and any(part.reasons):
            fields["reasons"] = [limits.clip_reason(reason) if reason else "" for reason in part.reasons]
        if part.residuals is not None:
            fields["residuals"] = [
                _vector_to_message(None if np.isnan(row).all() else row) for row in part.residuals
            ]
        if part.outputs:
            fields["outputs"] = outputs_to_messages(part.outputs)
        yield rows, fields


def answers_from_message(message: pb.TellRequest | pb.AddRequest, count: int, settings: Settings) -> Answers:
    """Check `count` results, or raise a ValueError that names the field. No formula is applied."""
    if any(len(reason.encode()) > limits.MAX_REASON_BYTES for reason in message.reasons):
        raise ValueError(f"reasons must be at most {limits.MAX_REASON_BYTES} bytes each")
    constraints = None
    if message.constraints:
        constraints = unflatten_table("constraints", message.constraints, count, settings.constraints)
    outputs = outputs_from_messages(message.outputs, count) or None
    reasons = list(message.reasons) or None
    values, errors = _read_values(message, count, settings), message.standard_errors[:] or None
    return parse_results(settings, count, values, constraints, reasons, outputs, standard_errors=errors)


def outputs_to_messages(outputs: Outputs) -> list[pb.Output]:
    """A message per column."""
    messages = []
    for name, column in outputs.items():
        if not column.dtype.hasobject:
            messages.append(pb.Output(name=name, numbers=flatten_table(column)))
            continue
        vectors = [_vector_to_message(entry if isinstance(entry, np.ndarray) else None) for entry in column]
        numbers = [entry if isinstance(entry, float) else math.nan for entry in column]
        mixed = not all(map(math.isnan, numbers))
        messages.append(pb.Output(name=name, vectors=vectors, numbers=numbers if mixed else ()))
    return messages


def outputs_from_messages(messages: Sequence[pb.Output], count: int) -> Outputs:
    """Reverse `outputs_to_messages` for `count` points, or raise a ValueError."""
    if len(messages) > limits.MAX_OUTPUTS:
        raise ValueError(f"outputs: a stored study has at most {limits.MAX_OUTPUTS} different names")
    outputs: Outputs = {}
    for message in messages:
        if message.name in outputs:
            raise ValueError(f"outputs holds {message.name!r} twice")
        sizes = {len(message.numbers), len(message.vectors)}
        if sizes not in ({count}, {count, 0}):
            raise ValueError(f"outputs: {message.name!r} must hold {count} numbers or vectors, one per point")
        outputs[message.name] = _read_column(message)
    return outputs


def _read_values(message: pb.TellRequest | pb.AddRequest, count: int, settings: Settings) -> Any:
    """What `tell` takes as its values."""
    if message.residuals:
        if not settings.residuals:
            raise ValueError("residuals must be empty, as this study has none")
        if len(message.residuals) != count:
            raise ValueError(
                f"residuals must hold {count} vectors, one per point, not {len(message.residuals)}"
            )
    stands_in = message.residuals or message.outputs
    values = to_float_array(message.values) if message.values or not stands_in else np.full(count, np.nan)
    if not settings.residuals:
        return values
    if len(values) != count:
        raise ValueError(f"values must be empty, or hold {count} numbers, not {len(values)}")
    if not stands_in and settings.residual_formula is None and np.isfinite(values).any():
        raise ValueError(f"residuals are missing: each result of this study carries {settings.residuals}")
    vectors = [vector.values for vector in message.residuals] or [()] * count
    # Without residuals, a value only says that the run succeeded: the outputs must do the rest.
    return [
        to_float_array(vector) if vector else {} if math.isfinite(value) else None
        for vector, value in zip(vectors, values, strict=True)
    ]


def _vector_to_message(array: Any) -> pb.Vector:
    return pb.Vector(values=() if array is None else flatten_table(array))


def _read_column(message: pb.Output) -> Any:
    if not message.vectors:
        return to_float_array(message.numbers)
    column = np.full(len(message.vectors), None)
    for row, vector in enumerate(message.vectors):
        if vector.values:
            column[row] = to_float_array(vector.values)
        elif message.numbers and not math.isnan(message.numbers[row]):
            column[row] = message.numbers[row]
    return column

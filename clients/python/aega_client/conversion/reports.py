"""What a server tells of a study."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from aega_client.conversion.answers import outputs_from_messages, outputs_to_messages
from aega_client.conversion.arrays import flatten_table, to_float_array, to_int_array, unflatten_table
from aega_client.generated import study_service_pb2 as pb
from aega_client.status import Progress, WorkerStatus
from aega_core.problem.space import Space
from aega_core.results.optimum import MeasuredErrors, Optimum
from aega_core.study.history import Batch, History, Trace
from aega_core.study.outputs import columns_to_rows, rows_to_columns
from aega_core.study.settings import Settings


def batch_from_replies(replies: Sequence[pb.AskResponse], space: Space) -> Batch:
    """The points of all `replies` together."""
    ids = to_int_array([point for reply in replies for point in reply.ids])
    x = unflatten_table("x", [number for reply in replies for number in reply.x], len(ids), len(space.names))
    return Batch(ids, x, [kind for reply in replies for kind in reply.kinds], space)


def optimum_to_message(optimum: Optimum) -> pb.Optimum:
    """One optimum, without its params and its constraints' names, which the settings imply."""
    fields = {name: getattr(optimum, name) for name in pb.Optimum.DESCRIPTOR.fields_by_name}
    fields["x"], fields["constraints"] = flatten_table(optimum.x), list(optimum.constraints.values())
    fields["outputs"] = outputs_to_messages(rows_to_columns([optimum.outputs]))
    fields["values"] = list(optimum.values.values())
    return pb.Optimum(**fields)


def optimum_from_message(message: pb.Optimum, settings: Settings) -> Optimum:
    """Reverse `optimum_to_message`."""
    fields, x = _read_fields(message), to_float_array(message.x)
    for field in message.DESCRIPTOR.fields:
        if isinstance(fields[field.name], Mapping):
            fields[field.name] = dict(sorted(fields[field.name].items()))
        elif field.is_repeated:
            fields[field.name] = list(fields[field.name])
    (outputs,) = columns_to_rows(outputs_from_messages(message.outputs, 1), 1)
    fields["outputs"] = {name: np.asarray(output).tolist() for name, output in outputs.items()}
    fields["constraints"] = dict(zip(settings.constraint_names, message.constraints, strict=False))
    fields["values"] = dict(zip(settings.objectives, message.values, strict=False))
    fields["prices"] = {
        name: message.prices[name] for name in settings.constraint_names if name in message.prices
    }
    return Optimum(**{**fields, "x": x}, params=settings.space.to_params(x[None])[0])


def history_to_page(history: History, first_id: int) -> pb.ListEvaluationsResponse:
    """A stretch of history whose first row has `first_id`."""
    return pb.ListEvaluationsResponse(
        ids=range(first_id, first_id + len(history.x)),
        x=flatten_table(history.x),
        kinds=history.kinds.tolist(),
        values=flatten_table(history.values),
        constraints=flatten_table(history.constraints),
        order=history.order.tolist(),
        reasons=history.reasons,
        residuals=() if history.residuals is None else flatten_table(history.residuals),
        outputs=outputs_to_messages(history.outputs),
    )


def history_from_page(page: pb.ListEvaluationsResponse, settings: Settings) -> History:
    """Reverse `history_to_page`."""
    count = len(page.ids)
    names: dict[str, str] = {}  # one object per kind, not per point
    residuals = unflatten_table("residuals", page.residuals, count, settings.residuals)
    return History(
        x=unflatten_table("x", page.x, count, len(settings.space.names)),
        kinds=np.array([names.setdefault(kind, kind) for kind in page.kinds], dtype=object),
        values=to_float_array(page.values),
        constraints=unflatten_table("constraints", page.constraints, count, settings.constraints),
        order=to_int_array(page.order),
        reasons=dict(sorted(page.reasons.items())),
        residuals=residuals if settings.residuals else None,
        outputs=outputs_from_messages(page.outputs, count),
        settings=settings,
    )


def diagnostics_to_message(errors: MeasuredErrors, remarks: list[str]) -> pb.GetDiagnosticsResponse:
    """The measured errors and the remarks."""
    return pb.GetDiagnosticsResponse(
        value_error=errors.value, constraint_errors=errors.constraints.values(), remarks=remarks
    )


def errors_from_message(message: pb.GetDiagnosticsResponse, settings: Settings) -> MeasuredErrors:
    """The measured errors, with the constraints' names."""
    constraints = dict(zip(settings.constraint_names, message.constraint_errors, strict=True))
    return MeasuredErrors(message.value_error, constraints)


def trace_to_message(trace: Trace) -> pb.GetTraceResponse:
    """The three columns."""
    return pb.GetTraceResponse(**{name: column.tolist() for name, column in vars(trace).items()})


def trace_from_message(message: pb.GetTraceResponse) -> Trace:
    """Reverse `trace_to_message`."""
    return Trace(**{name: to_int_array(column) for name, column in _read_fields(message).items()})


def progress_to_message(progress: Progress) -> pb.Progress:
    """The counts."""
    return pb.Progress(**vars(progress))


def progress_from_message(message: pb.Progress) -> Progress:
    """Reverse `progress_to_message`."""
    return Progress(**_read_fields(message))


def worker_to_message(worker: WorkerStatus) -> pb.WorkerStatus:
    """One active worker."""
    return pb.WorkerStatus(**vars(worker))


def worker_from_message(message: pb.WorkerStatus) -> WorkerStatus:
    """Reverse `worker_to_message`."""
    return WorkerStatus(**_read_fields(message))


def _read_fields(message: Any) -> dict[str, Any]:
    return {name: getattr(message, name) for name in message.DESCRIPTOR.fields_by_name}

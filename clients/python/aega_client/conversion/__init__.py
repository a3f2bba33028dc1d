"""Protobuf messages to core types and back, for the client and the server alike."""

from aega_client.conversion.answers import answers_from_message, split_answers
from aega_client.conversion.arrays import (
    decode_id_ranges,
    encode_id_ranges,
    flatten_table,
    to_int_array,
    unflatten_table,
)
from aega_client.conversion.reports import (
    batch_from_replies,
    diagnostics_to_message,
    errors_from_message,
    history_from_page,
    history_to_page,
    optimum_from_message,
    optimum_to_message,
    progress_from_message,
    progress_to_message,
    trace_from_message,
    trace_to_message,
    worker_from_message,
    worker_to_message,
)
from aega_client.conversion.settings import (
    options_from_messages,
    options_to_messages,
    settings_from_message,
    settings_to_message,
)

__all__ = [
    "answers_from_message",
    "batch_from_replies",
    "decode_id_ranges",
    "diagnostics_to_message",
    "encode_id_ranges",
    "errors_from_message",
    "flatten_table",
    "history_from_page",
    "history_to_page",
    "optimum_from_message",
    "optimum_to_message",
    "options_from_messages",
    "options_to_messages",
    "progress_from_message",
    "progress_to_message",
    "settings_from_message",
    "settings_to_message",
    "split_answers",
    "to_int_array",
    "trace_from_message",
    "trace_to_message",
    "unflatten_table",
    "worker_from_message",
    "worker_to_message",
]

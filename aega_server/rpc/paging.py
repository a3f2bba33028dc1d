"""Pagination. Each page fits a reply, and all pages show the state at the time of the first."""

import dataclasses
import re
import threading
import uuid
from collections import OrderedDict
from collections.abc import Callable
from typing import Any

import numpy as np

from aega_client import limits
from aega_client.conversion import history_to_page, optimum_to_message
from aega_client.generated import study_service_pb2 as pb
from aega_core.results.optimum import Optimum
from aega_core.study.answers import Answers
from aega_core.study.history import History
from aega_core.study.outputs import create_blank_column
from aega_server.store.study import StoredStudy

# Names of at most 256 characters of 4 bytes, with a few numbers.
_NAMES_PER_PAGE = 2_000
_MAX_OPEN_LISTINGS = 32


class PageExpired(Exception):
    """The list that a page token refers to is gone."""


def paginate_by_name[T](
    entries: list[T], name: Callable[[T], str], request: pb.ListStudiesRequest | pb.ListWorkersRequest
) -> tuple[list[T], str]:
    """Return a page of sorted entries, and the next token: the last name given."""
    rest = [entry for entry in entries if name(entry) > request.page_token]
    page = rest[: min(request.page_size or _NAMES_PER_PAGE, _NAMES_PER_PAGE)]
    return page, name(page[-1]) if len(page) < len(rest) else ""


def paginate_history(study: StoredStudy, request: pb.ListEvaluationsRequest) -> pb.ListEvaluationsResponse:
    """A history only grows, so the token's counts of points and results fix the moment."""
    max_count = min(request.page_size or limits.MAX_BATCH_SIZE, limits.MAX_BATCH_SIZE)
    if request.page_token:
        start, points, results = map(
            int, _parse_page_token(r"(\d{1,18}):(\d{1,18}):(\d{1,18})", request.page_token)
        )
        history, size, _ = study.read_history_slice(start, min(max_count, max(points - start, 0)))
        if not start < points <= size:
            raise ValueError("page_token is not from this study")
    else:
        start, (history, points, results) = 0, study.read_history_slice(0, max_count)
    reasons = [history.reasons.get(point) for point in range(start, start + len(history.x))]
    answers = Answers(history.values, history.constraints, reasons, history.residuals, history.outputs)
    count = next(limits.split_into_messages(answers, history.x.shape[1]), slice(0)).stop
    page = history_to_page(_rewind_page(history, results, start, count), start)
    page.next_page_token = f"{start + count}:{points}:{results}" if start + count < points else ""
    return page


def _rewind_page(history: History, results: int, start: int, count: int) -> History:
    """Return the first `count` rows of a page from the id `start`, as they were after `results` results."""
    order = history.order[:count]
    later = (order < 0) | (order >= results)

    def rewind_column(column: Any) -> Any:
        column = column[:count].copy()
        column[later] = create_blank_column(1, column.dtype)
        return column

    return dataclasses.replace(
        history,
        x=history.x[:count],
        kinds=history.kinds[:count],
        values=rewind_column(history.values),
        constraints=rewind_column(history.constraints),
        order=np.where(later, -1, order),
        reasons={i: why for i, why in history.reasons.items() if i - start < count and not later[i - start]},
        residuals=None if history.residuals is None else rewind_column(history.residuals),
        outputs={name: rewind_column(column) for name, column in history.outputs.items()},
    )


class OptimaListings:
    """Optima change with every result, so a list of several pages is kept until it has been read."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._listings: OrderedDict[str, list[Optimum]] = OrderedDict()

    def get_page(
        self, request: pb.ListOptimaRequest, fetch: Callable[[], list[Optimum]]
    ) -> tuple[list[pb.Optimum], str]:
        """Return a page and the next token."""
        if request.page_token:
            key, offset = _parse_page_token(r"(\w{32}):(\d{1,18})", request.page_token)
            start, optima = int(offset), self._listings.get(key)
            if optima is None:
                raise PageExpired("page_token has expired: start again from the first page")
        else:
            key, start, optima = uuid.uuid4().hex, 0, fetch()
        page, free_bytes = list[pb.Optimum](), limits.MAX_PAYLOAD_BYTES
        for optimum in optima[start : start + (request.page_size or len(optima))]:
            message = optimum_to_message(optimum)
            if (free_bytes := free_bytes - limits.estimate_row_bytes(0) - message.ByteSize()) < 0 and page:
                break
            page.append(message)
        if (end := start + len(page)) >= len(optima):
            return page, ""
        with self._lock:
            self._listings[key] = optima
            self._listings.move_to_end(key)
            if len(self._listings) > _MAX_OPEN_LISTINGS:
                self._listings.popitem(last=False)
        return page, f"{key}:{end}"


def _parse_page_token(pattern: str, token: str) -> tuple[str, ...]:
    if match := re.fullmatch(pattern, token, re.ASCII):
        return match.groups()
    raise ValueError("page_token must be empty, or the next_page_token of a reply")

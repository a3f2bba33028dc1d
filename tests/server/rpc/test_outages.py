"""A worker that only asks and tells is stopped when its simulator breaks, and the failures are refunded."""

import itertools
import math
import uuid

import grpc
import pytest

from aega_client.generated import study_service_pb2 as pb
from aega_client.generated.study_service_pb2_grpc import StudyServiceStub


@pytest.fixture
def study(client):
    return client.create_study("s", {"x": (0, 1)}, direction="minimize", budget=200, seed=0)


@pytest.fixture
def run_worker(server, study):
    """run_worker(find_failure, name) works to the end. `find_failure(call_index, x)` is a reason or None."""
    with grpc.insecure_channel(server.address, [("grpc.enable_http_proxy", 0)]) as channel:
        stub = StudyServiceStub(channel)

        def run(find_failure, name="w", count=1, **options):
            calls, reply = itertools.count(), None
            while True:
                ask = pb.AskRequest(
                    study="s", worker=name, count=count, request_id=uuid.uuid4().hex, **options
                )
                if reply is None or reply.outcome == pb.ASK_OUTCOME_WAIT:
                    reply = stub.Ask(ask)
                    assert reply.outcome != pb.ASK_OUTCOME_WAIT
                if reply.outcome == pb.ASK_OUTCOME_FINISHED:
                    return
                reasons = [find_failure(next(calls), x) for x in reply.x]
                values = [
                    x if reason is None else math.nan for x, reason in zip(reply.x, reasons, strict=True)
                ]
                ask.request_id = uuid.uuid4().hex
                results = {
                    "ids": reply.ids,
                    "x": reply.x,
                    "values": values,
                    "reasons": [r or "" for r in reasons],
                }
                reply = stub.Tell(pb.TellRequest(study="s", worker=name, next=ask, **results)).next

        yield run


def expect_stop(run_worker, *arguments, **options):
    with pytest.raises(grpc.RpcError) as caught:
        run_worker(*arguments, **options)
    assert caught.value.code() == grpc.StatusCode.FAILED_PRECONDITION
    return caught.value.details()


@pytest.mark.parametrize(
    ("success_count", "count", "reason"),
    [(5, 1, "no licence"), (8, 4, "no licence"), (195, 1, "no licence"), (5, 1, "")],
)
def test_a_lost_licence_stops_the_worker_and_costs_no_budget(study, run_worker, success_count, count, reason):
    message = expect_stop(run_worker, lambda call, x: reason if call >= success_count else None, count=count)
    assert "stopped working" in message and reason in message
    assert (study.evaluations, study.progress().failed) == (success_count, 0)

    run_worker(lambda call, x: None, "repaired")
    assert (study.evaluations, study.progress().failed) == (200, 0)


def test_a_worker_that_never_works_is_stopped(study, run_worker):
    assert "the first 10 evaluations all failed" in expect_stop(run_worker, lambda call, x: "no such file")
    assert study.evaluations == 10


def test_a_broken_newcomer_is_stopped_and_refunded(study, run_worker):
    study.tell(study.ask(1).ids, [1.0])
    assert "stopped working" in expect_stop(run_worker, lambda call, x: "no such file")
    assert study.evaluations == 1


def test_a_run_of_failing_points_is_no_outage(study, run_worker):
    failing = set()

    def find_failure(call, x):
        if 5 <= call < 15:
            failing.add(x)
        return "diverged" if x in failing else None

    run_worker(find_failure)
    assert (study.evaluations, study.progress().failed) == (200, 10)


def test_a_worker_that_detects_outages_itself_is_left_alone(study, run_worker):
    run_worker(lambda call, x: "no licence", count=10, detects_outages=True)
    assert study.progress().failed == 200

"""The protocol, as a worker in any language sees it."""

import contextlib
import math
import threading

import grpc
import numpy as np
import pytest
from google.protobuf.descriptor import FieldDescriptor
from grpc_health.v1 import health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection_pb2, reflection_pb2_grpc
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from aega_client import Client, Worker, limits
from aega_client.generated import study_service_pb2 as pb
from aega_client.generated.study_service_pb2_grpc import StudyServiceStub
from aega_server.rpc.handlers import SERVICE
from aega_server.rpc.server import Server
from aega_server.store.studies import Studies

Code = grpc.StatusCode
LONG = "n" * (limits.MAX_NAME_LENGTH + 1)
seeded = settings(derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck))


@pytest.fixture
def channel(server):
    with grpc.insecure_channel(server.address, [("grpc.enable_http_proxy", 0)]) as channel:
        yield channel


@pytest.fixture
def stub(channel):
    """With a study "s" of one variable, one constraint and a budget of 4."""
    stub = StudyServiceStub(channel)
    stub.CreateStudy(build_create_request("s", constraint_count=1))
    return stub


def build_create_request(name="new", names=("x",), **changes):
    variables = [pb.Variable(name=each, real=pb.RealRange(low=0, high=1)) for each in names]
    fields = {"variables": variables, "direction": pb.DIRECTION_MINIMIZE, "budget": 4, **changes}
    return pb.CreateStudyRequest(name=name, settings=pb.Settings(**fields))


def capture_error(call, request):
    with pytest.raises(grpc.RpcError) as caught:
        call(iter(request) if isinstance(request, list) else request)
    return caught.value.code(), caught.value.details()


def get_progress(stub):
    return stub.GetProgress(pb.GetProgressRequest(study="s")).progress


def test_ask_and_tell_are_all_that_a_worker_needs(stub):
    first = stub.Ask(pb.AskRequest(study="s", count=3))
    assert (first.outcome, first.ids, len(first.x), first.lease_seconds) == (
        pb.ASK_OUTCOME_POINTS,
        [0, 1, 2],
        3,
        60,
    )
    more = pb.AskRequest(count=3, request_id="r")
    request = pb.TellRequest(study="s", ids=[0, 2], values=[1, math.nan], constraints=[0, 0], next=more)
    replies = [stub.Tell(request) for _ in range(2)]
    assert [(reply.accepted, reply.next.ids) for reply in replies] == [(2, [3]), (0, [3])]
    waiting = stub.Ask(pb.AskRequest(study="s"))
    assert (waiting.outcome, waiting.ids, waiting.wait_seconds) == (pb.ASK_OUTCOME_WAIT, [], 1)
    last = stub.Tell(pb.TellRequest(study="s", ids=[1, 3], values=[math.inf] * 2, next=pb.AskRequest()))
    assert (replies[0].done, last.done, last.next.outcome) == (False, True, pb.ASK_OUTCOME_FINISHED)
    assert get_progress(stub) == pb.Progress(budget=4, evaluations=4, failed=3, done=True)


def test_health_and_reflection(channel):
    for service in ("", "aega.v1.StudyService"):
        reply = health_pb2_grpc.HealthStub(channel).Check(health_pb2.HealthCheckRequest(service=service))
        assert reply.status == reply.SERVING
    request = reflection_pb2.ServerReflectionRequest
    questions = [request(list_services=""), request(file_containing_symbol="aega.v1.StudyService")]
    services, files = reflection_pb2_grpc.ServerReflectionStub(channel).ServerReflectionInfo(iter(questions))
    assert "aega.v1.StudyService" in [entry.name for entry in services.list_services_response.service]
    assert b"RenewLeases" in files.file_descriptor_response.file_descriptor_proto[0]


def test_pages_show_the_moment_of_the_first(stub, client):
    study = client.study("s")
    study.ask(3)
    study.tell([1], [1], [0])
    first = stub.ListEvaluations(pb.ListEvaluationsRequest(study="s", page_size=2))
    study.tell([2, *study.ask(1).ids], [None, None], reasons=["late", "late"])
    last = stub.ListEvaluations(pb.ListEvaluationsRequest(study="s", page_token=first.next_page_token))
    assert (first.ids, first.order) == ([0, 1], [-1, 0])
    assert (last.ids, last.order, last.reasons, last.next_page_token) == ([2], [-1], {}, "")


def test_optima_names_and_workers_are_paged(stub, client):
    def paged(call, request, field):
        entries = []
        while not entries or request.page_token:
            page = call(request)
            (entry,) = getattr(page, field)
            entries.append(entry)
            request.page_token = page.next_page_token
        return entries

    study = client.create_study("waves", [(0, 20)], direction="minimize", budget=400, seed=1)
    while len(batch := study.ask(20)):
        study.tell(batch.ids, np.sin(batch.x[:, 0]))
    optima = paged(stub.ListOptima, pb.ListOptimaRequest(study="waves", page_size=1), "optima")
    assert len(optima) > 2 and [o.x for o in optima] == [o.x.tolist() for o in study.optima()]
    assert paged(stub.ListStudies, pb.ListStudiesRequest(page_size=1), "names") == ["s", "waves"]
    for worker in "ba":
        stub.Ask(pb.AskRequest(study="s", count=1, worker=worker))
    workers = paged(stub.ListWorkers, pb.ListWorkersRequest(study="s", page_size=1), "workers")
    assert [(worker.name, worker.points) for worker in workers] == [("a", 1), ("b", 1)]


def test_the_widest_study_gets_a_short_batch_rather_than_an_oversized_reply(stub):
    stub.CreateStudy(build_create_request(names=list(map(str, range(limits.MAX_VARIABLES))), budget=10_000))
    reply = stub.Ask(pb.AskRequest(study="new", count=limits.MAX_BATCH_SIZE))
    assert 100 < len(reply.ids) < limits.MAX_BATCH_SIZE and reply.ByteSize() < limits.MAX_MESSAGE_BYTES


def build_add_request(total, *parts):
    head = pb.AddRequest(study="s", total=total)
    return [head, *(pb.AddRequest(x=x, values=[1] * len(x), constraints=[0] * len(x)) for x in parts)]


def build_tell_request(**changes):
    return pb.TellRequest(**{"study": "s", "ids": [0], "values": [1], "constraints": [0], **changes})


def test_each_bad_request_names_its_field_and_changes_nothing(stub):
    huge_choice = pb.Variable(name="c", choice=pb.Choices(values=[pb.ChoiceValue(text="t" * 2_000_000)]))
    cases = [
        (stub.Ask, pb.AskRequest(), "study"),
        (stub.Ask, pb.AskRequest(study="s", count=limits.MAX_BATCH_SIZE + 1), "count"),
        (stub.Ask, pb.AskRequest(study="s", worker=LONG), "worker"),
        (stub.Tell, build_tell_request(ids=[0] * (limits.MAX_BATCH_SIZE + 1)), "ids"),
        (stub.Tell, build_tell_request(ids=[0, 1], values=[1, 1], constraints=[0, 0]), "unknown id 1"),
        (stub.Tell, build_tell_request(values=[]), "values"),
        (stub.Tell, build_tell_request(constraints=[]), "constraints"),
        (stub.Tell, build_tell_request(constraints=[0, 0]), "constraints"),
        (stub.Tell, build_tell_request(reasons=["a", "b"]), "reasons"),
        (stub.Tell, build_tell_request(reasons=["é" * limits.MAX_REASON_BYTES]), "reasons"),
        (stub.Tell, build_tell_request(next=pb.AskRequest(count=limits.MAX_BATCH_SIZE + 1)), "next.count"),
        (stub.Tell, build_tell_request(next=pb.AskRequest(request_id=LONG)), "request_id"),
        (stub.Tell, build_tell_request(x=[0.5, 0.5]), "x must hold"),
        (stub.Tell, build_tell_request(x=[math.nan]), "x[0]"),
        (stub.Tell, build_tell_request(ids=[-1], x=[0.5]), "unknown id -1"),
        (stub.Ask, pb.AskRequest(study="s", shared_variables=["y"]), "shared_variables"),
        (stub.CancelPoints, pb.CancelPointsRequest(study="s", ids=[0]), "0 is not the id of an open point"),
        (stub.Add, [], "study"),
        (stub.Add, build_add_request(2, [0.5], [math.nan]), "x[1]"),
        (stub.Add, build_add_request(2, [0.5]), "total"),
        (stub.Add, build_add_request(1, [0.5], [0.6]), "total"),
        (stub.Add, build_add_request(limits.MAX_ADDED_POINTS + 1), "total"),
        (stub.SetBudget, pb.SetBudgetRequest(study="s", budget=-1), "budget"),
        (stub.ListEvaluations, pb.ListEvaluationsRequest(study="s", page_token="5:9:0"), "page_token"),
        (stub.ListOptima, pb.ListOptimaRequest(study="s", page_token="next"), "page_token"),
        (stub.CreateStudy, build_create_request(name=""), "name"),
        (stub.CreateStudy, build_create_request(name=LONG), "name"),
        (stub.CreateStudy, build_create_request(name="\x1b[2J"), "name"),
        (stub.CreateStudy, build_create_request(names=[LONG]), "variable's name"),
        (stub.CreateStudy, build_create_request(names=["x", "x"]), "variables[1].name"),
        (
            stub.CreateStudy,
            build_create_request(names=map(str, range(limits.MAX_VARIABLES + 1))),
            "variables",
        ),
        (stub.CreateStudy, build_create_request(variables=[pb.Variable(name="x")]), "variables[0]"),
        (stub.CreateStudy, build_create_request(variables=[huge_choice]), "bytes of settings"),
        (stub.CreateStudy, build_create_request(direction=0), "direction"),
        (stub.CreateStudy, build_create_request(peak_count=0), "peaks"),
        (stub.CreateStudy, build_create_request(constraint_count=limits.MAX_CONSTRAINTS + 1), "constraints"),
        (stub.CreateStudy, build_create_request(method="名" * 100_000), "method"),
        (stub.CreateStudy, build_create_request(method_options="[" * 100_000), "method_options"),
        (
            stub.CreateStudy,
            build_create_request(method="classic", method_options='{"population_size": 1e12}'),
            "population",
        ),
    ]
    stub.Ask(pb.AskRequest(study="s", count=1))
    for call, request, field in cases:
        code, details = capture_error(call, request)
        assert code == Code.INVALID_ARGUMENT and field in details, (field, code, details)
    assert get_progress(stub) == pb.Progress(budget=4, pending=1)
    assert stub.ListStudies(pb.ListStudiesRequest()).names == ["s"]


def test_the_other_refusals_have_their_own_codes(stub, monkeypatch):
    monkeypatch.setattr(limits, "MAX_STUDIES", 1)
    monkeypatch.setattr(limits, "MAX_ADDED_BYTES", 100)
    stale = pb.ListOptimaRequest(study="s", page_token="0" * 32 + ":1")
    assert capture_error(stub.Ask, pb.AskRequest(study="t"))[0] == Code.NOT_FOUND
    assert capture_error(stub.CreateStudy, build_create_request("s"))[0] == Code.ALREADY_EXISTS
    assert capture_error(stub.CreateStudy, build_create_request("t"))[0] == Code.RESOURCE_EXHAUSTED
    assert (
        capture_error(stub.Tell, build_tell_request(values=[0] * (limits.MAX_MESSAGE_BYTES // 8)))[0]
        == Code.RESOURCE_EXHAUSTED
    )
    assert capture_error(stub.ListOptima, stale)[0] == Code.ABORTED
    assert "100 bytes" in capture_error(stub.Add, build_add_request(9, [0.5] * 9))[1]
    assert get_progress(stub) == pb.Progress(budget=4)


def fields_of(descriptor):
    """Keyword arguments for any message of this type, with a leaning towards those that get far."""

    def values(field):
        if field.message_type is not None and field.message_type.GetOptions().map_entry:
            return st.dictionaries(*map(values, field.message_type.fields), max_size=2)
        if field.message_type is not None:
            one = fields_of(field.message_type)
        else:
            one = {
                FieldDescriptor.TYPE_DOUBLE: st.floats(0, 1) | st.floats(),
                FieldDescriptor.TYPE_INT64: st.integers(-1, 4) | st.integers(-(2**63), 2**63 - 1),
                FieldDescriptor.TYPE_UINT64: st.integers(0, 2**64 - 1),
                FieldDescriptor.TYPE_UINT32: st.integers(0, 3)
                | st.integers(limits.MAX_BATCH_SIZE + 1, 2**32 - 1),
                FieldDescriptor.TYPE_ENUM: st.integers(0, 3),
                FieldDescriptor.TYPE_BOOL: st.booleans(),
                FieldDescriptor.TYPE_STRING: st.sampled_from(["", "s", "classic", "0:1:0", LONG]) | st.text(),
            }[field.type]
        if field.containing_type is not descriptor:  # a map's key or value
            return one.map(lambda fields: pb.ChoiceValue(**fields)) if field.message_type else one
        repeated = hasattr(getattr(getattr(pb, descriptor.name)(), field.name), "extend")
        return st.lists(one, max_size=3) if repeated else one

    required = {"study": st.just("s")} if "study" in descriptor.fields_by_name else {}
    optional = {field.name: values(field) for field in descriptor.fields if field.name not in required}
    return st.fixed_dictionaries(required, optional=optional)


def encodings(method):
    kind = getattr(pb, method.input_type.name)
    whole = fields_of(method.input_type).map(lambda fields: kind(**fields).SerializeToString())
    # Protobuf merges what is appended, so these are small departures from a good request.
    good = {"CreateStudy": build_create_request(), "Tell": build_tell_request()}.get(
        method.name, kind()
    ).SerializeToString()
    merged = whole.map(good.__add__)
    return st.tuples(
        st.just(method.name), whole | merged | st.builds(bytes.__add__, whole, st.binary(max_size=9))
    )


def test_no_request_at_all_gets_a_vague_answer_or_stops_the_server(stub, channel):
    stub.Ask(pb.AskRequest(study="s", count=2))
    specific = {Code.INVALID_ARGUMENT, Code.NOT_FOUND, Code.ALREADY_EXISTS}

    @settings(seeded, max_examples=300)
    @given(st.one_of([encodings(method) for method in SERVICE.methods if method.name != "DeleteStudy"]))
    def send(call):
        method, data = call
        replies = channel.unary_stream(f"/{SERVICE.full_name}/{method}")(data, timeout=120)
        try:
            next(replies)
        except grpc.RpcError as error:
            assert error.code() in specific and error.details()
        replies.cancel()

    send()
    assert get_progress(stub).evaluations <= get_progress(stub).budget


def test_a_stuck_study_and_idle_watchers_leave_threads_for_the_rest(tmp_path, monkeypatch, wait_for):
    monkeypatch.setattr("aega_server.rpc.server._MAX_THREADS", 8)
    monkeypatch.setattr(limits, "MAX_CALLS_PER_STUDY", 3)
    monkeypatch.setattr(limits, "MAX_WATCHERS", 2)
    with (
        Studies(tmp_path / "s.db") as studies,
        Server(studies, port=0) as server,
        grpc.insecure_channel(server.address, [("grpc.enable_http_proxy", 0)]) as channel,
    ):
        stub = StudyServiceStub(channel)
        for name in ("stuck", "s"):
            stub.CreateStudy(build_create_request(name))
        watchers = [stub.WatchProgress(pb.WatchProgressRequest(study="s")) for _ in range(2)]
        assert [next(watcher).progress.budget for watcher in watchers] == [4, 4]
        assert (
            capture_error(next, stub.WatchProgress(pb.WatchProgressRequest(study="s")))[0]
            == Code.RESOURCE_EXHAUSTED
        )
        with studies.study("stuck")._cache.lock_state():
            calls = [stub.Ask.future(pb.AskRequest(study="stuck", count=1)) for _ in range(20)]
            wait_for(lambda: sum(call.done() for call in calls) == 17)
            assert stub.Ask(pb.AskRequest(study="s", count=1), timeout=120).ids == [0]
        assert sorted(call.code().name for call in calls) == ["OK"] * 3 + ["UNAVAILABLE"] * 17


def test_a_watcher_that_leaves_frees_its_place(client, monkeypatch, wait_for):
    monkeypatch.setattr(limits, "MAX_WATCHERS", 1)
    study = client.create_study("s", [(0, 1)], direction="minimize", budget=4)

    def glance():
        with contextlib.suppress(OSError), contextlib.closing(study.watch()) as watch:
            return next(watch)

    assert [wait_for(glance).budget for _ in range(3)] == [4, 4, 4]


def test_a_method_that_picks_a_huge_batch_gives_it_out_in_parts(stub):
    names, options = list(map(str, range(limits.MAX_VARIABLES))), '{"population_size": 500}'
    stub.CreateStudy(build_create_request(names=names, budget=1000, method="classic", method_options=options))
    first, second = (stub.Ask(pb.AskRequest(study="new")) for _ in range(2))
    assert second.ids and [*first.ids, *second.ids] == list(range(500))


def test_200_connected_workers_each_get_their_own_point(server, client, background, caplog):
    study = client.create_study("s", [(0, 1)], direction="minimize", budget=200)
    everyone, results = threading.Barrier(200, timeout=120), []

    def work():
        with Client(server.address, connect_timeout=120) as own:
            Worker(own.study("s"), lambda _: everyone.wait(), on_result=results.append).run()

    for worker in [background(work) for _ in range(200)]:
        worker.result(240)
    assert sorted(result.id for result in results) == list(range(200))
    assert study.progress().failed == 0 and not caplog.records

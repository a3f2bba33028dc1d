import pytest

from aega_client import Progress
from aega_client.conversion import to_int_array
from aega_core.study.answers import parse_plain_results
from aega_server.store.studies import Studies

LEASE = 60


@pytest.fixture
def study(tmp_path, clock):
    with Studies(tmp_path / "s.db", clock=clock) as studies:
        yield studies.create_study("s", [(0, 1)], direction="minimize", budget=40, seed=1)


def lease_ids(study, count, worker, request_id=""):
    return study.lease_points(count, worker, request_id).ids.tolist()


def tell_value(study, ids, value, worker=""):
    return study.record_results(
        to_int_array(ids), parse_plain_results(len(ids), 0, [value] * len(ids), None, None), worker
    )


def test_an_expired_point_goes_out_again_unchanged_and_the_first_result_stands(study, clock):
    first = study.lease_points(2, "slow")
    clock.now += LEASE - 1
    assert lease_ids(study, 1, "other") == [2]
    clock.now += 1
    again = study.lease_points(3, "next")
    assert (again.ids.tolist(), again.x[:2].tolist(), again.kinds[:2]) == (
        [0, 1, 3],
        first.x.tolist(),
        first.kinds,
    )
    assert (tell_value(study, [0], 1.0, "slow"), tell_value(study, [0, 1], 2.0, "next")) == (1, 1)
    assert study.history().values[:2].tolist() == [1, 2]


def test_only_the_holder_renews_or_releases(study, clock):
    lease_ids(study, 2, "a")
    clock.now += 10 * LEASE
    assert (study.renew_leases([0, 7], "a"), study.renew_leases([1], "b")) == ([7], [1])
    study.release_leases([0], "b")
    assert lease_ids(study, 2, "b") == [1, 2]
    study.release_leases([0, 1], "a")
    assert lease_ids(study, 2, "c") == [0, 3]


def test_a_repeated_request_gets_what_it_still_holds(study):
    assert lease_ids(study, 3, "a", "r1") == lease_ids(study, 3, "a", "r1") == [0, 1, 2]
    tell_value(study, [1], 0.0)
    assert lease_ids(study, 3, "a", "r1") == [0, 2]
    assert lease_ids(study, 1, "b", "r1") == [3]
    assert lease_ids(study, 1, "b") + lease_ids(study, 1, "b") == [4, 5]


def test_a_deadly_point_fails_alone_and_the_study_ends(study, clock):
    deaths = 0
    while (batch := study.lease_points(8, f"worker {deaths}")) is not None:
        if 3 in batch.ids:
            deaths += 1
            clock.now += LEASE
        else:
            tell_value(study, batch.ids.tolist(), 1.0)
    assert (deaths, study.progress()) == (3, Progress(40, 40, failed=1, pending=0, added=0, done=True))
    assert "3 workers in turn" in study.history().reasons[3]


def test_a_process_gets_one_last_try_at_a_time(study, clock):
    for worker in "ab":
        lease_ids(study, 2, worker)
        clock.now += LEASE
    assert [lease_ids(study, 2, worker) for worker in "ccd"] == [[0], [2, 3], [1]]


def test_a_result_after_the_server_gave_up_is_kept_once(study, clock):
    for worker in "abcd":
        study.lease_points(1, worker)
        clock.now += LEASE
    assert [tell_value(study, [0], value) for value in (None, 5.0, 5.0)] == [0, 1, 0]
    (best,) = study.optima()
    assert (best.x.tolist(), best.value) == (study.history().x[0].tolist(), 5.0)
    assert study.progress() == Progress(40, 1, failed=1, pending=1, added=1, done=False)


def test_time_that_the_server_itself_is_busy_does_not_count(study, clock):
    lease_ids(study, 1, "a")
    with study._cache.lock_state():
        clock.now += 5 * LEASE
    assert lease_ids(study, 1, "b") == [1]


@pytest.mark.parametrize(("reclaim", "expected"), [(False, [1]), (True, [0])])
def test_after_a_restart_leases_run_anew_unless_they_are_reclaimed(tmp_path, clock, reclaim, expected):
    with Studies(tmp_path / "s.db", clock=clock) as studies:
        studies.create_study("s", [(0, 1)], direction="minimize", budget=9).lease_points(1, "a")
    clock.now += 10 * LEASE
    with Studies(tmp_path / "s.db", clock=clock, reclaim_leases=reclaim) as studies:
        assert lease_ids(studies.study("s"), 1, "b") == expected


def test_workers_are_listed_while_they_are_heard_from(study, clock):
    lease_ids(study, 1, "gone")
    clock.now += 50
    tell_value(study, lease_ids(study, 3, "busy")[:1], 0.0, "busy")
    clock.now += 20
    assert [tuple(vars(worker).values()) for worker in study.workers()] == [("busy", 2, 1, 20)]

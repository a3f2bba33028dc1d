import itertools
import json
import os
import signal
import sys
import threading
import time
from pathlib import Path

import pytest

from aega_client import Client, EvaluationFailed, Progress, StudyNotFound, Worker
from aega_core import Real


class BlockingObjective:
    """An objective whose calls each wait for `release_calls`."""

    def __init__(self):
        self.started_calls, self._semaphore = [], threading.Semaphore(0)

    def __call__(self, params):
        self.started_calls.append(params)
        assert self._semaphore.acquire(timeout=120)
        return params["x0"]

    def release_calls(self, calls=100):
        self._semaphore.release(calls)


@pytest.fixture(autouse=True)
def use_temporary_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def list_spool_files():
    return sorted(Path("aega-undelivered").glob("*.json"))


@pytest.fixture
def blocking_objective():
    blocking_objective = BlockingObjective()
    yield blocking_objective
    blocking_objective.release_calls()


def test_a_slow_evaluation_holds_up_no_other_thread(study, blocking_objective, background, wait_for):
    first, results = iter([blocking_objective]), []
    worker = Worker(study, lambda p: next(first, lambda p: p["x0"])(p), workers=3, on_result=results.append)
    running = background(worker.run)
    wait_for(lambda: study.evaluations == 11)
    blocking_objective.release_calls()
    running.result(120)
    assert sorted(result.id for result in results) == list(range(12))
    assert study.history().values.tolist() == study.history().x[:, 0].tolist()


def test_whatever_the_function_does_becomes_a_result(client):
    def raise_exception(error):
        raise error

    cases = [
        (lambda: (1.5, [0, -1]), None),
        (lambda: None, "the answer was None"),
        (lambda: (float("nan"), [0, 0]), "the answer is not finite"),
        (lambda: 1.5, "ValueError: constraints are missing"),
        (lambda: (1.5, [0]), "ValueError: constraints must have shape"),
        (lambda: ("high", [0, 0]), "ValueError: values must be real numbers"),
        (lambda: 1 / 0, "ZeroDivisionError: division by zero"),
        (lambda: sys.exit(3), "SystemExit: 3"),
        (lambda: raise_exception(EvaluationFailed("no mesh \udcff")), "no mesh \\udcff"),
    ]
    study = client.create_study("s", [(0, 1)], direction="minimize", budget=len(cases), constraints=2)
    actions = iter(action for action, _ in cases)
    Worker(study, lambda _: next(actions)()).run()
    history = study.history()
    assert (history.values[0], history.constraints[0].tolist()) == (1.5, [0, -1])
    assert all(history.reasons[point].startswith(cases[point][1]) for point in range(1, len(cases)))


def test_leases_are_renewed_while_a_simulation_runs(host, study, blocking_objective, background, wait_for):
    running, stored = background(Worker(study, blocking_objective).run), host.studies.study("s")
    wait_for(lambda: blocking_objective.started_calls)
    host.pass_time(leases=100)
    wait_for(lambda: [(worker.points, worker.silent_seconds) for worker in stored.workers()] == [(1, 0)])
    assert stored.lease_points(1, "other").ids.tolist() == [1]
    stored.release_leases([1], "other")
    blocking_objective.release_calls()
    running.result(120)


def test_a_worker_waits_for_the_points_of_a_dead_one(host, study, background, wait_for):
    host.studies.study("s").lease_points(2, "dead")
    running = background(Worker(study, lambda params: params["x0"]).run)
    wait_for(lambda: study.evaluations == 10)
    assert not running.done()
    host.pass_time(leases=2)
    running.result(120)
    assert study.progress() == Progress(12, 12, 0, 0, 0, done=True)


def test_results_in_hand_outlast_any_outage(host, study, blocking_objective, background, wait_for, caplog):
    with Client(host.address, connect_timeout=60, reconnect_timeout=0) as client:
        running = background(Worker(client.study("s"), blocking_objective, workers=3).run)
        wait_for(lambda: len(blocking_objective.started_calls) == 3)
        host.stop()
        blocking_objective.release_calls()
        wait_for(lambda: "keeping the results" in caplog.text)
        host.start()
        running.result(120)
    assert (study.evaluations, len(blocking_objective.started_calls)) == (12, 12)


def test_an_idle_worker_gives_up_on_a_server_that_stays_away(host, study):
    with Client(host.address, connect_timeout=60, reconnect_timeout=0.1) as client:
        worker = Worker(client.study("s"), lambda _: 0)
        host.stop()
        with pytest.raises(ConnectionError, match="gave up"):
            worker.run()


def leave_one_undelivered(host, study, monkeypatch, answer):
    monkeypatch.setattr("aega_client.worker._DELIVERY_TIMEOUT", 0.1)
    worker = Worker(study, lambda _: answer, on_result=lambda _: (host.stop(), worker.stop()))
    with pytest.raises(ConnectionError) as caught:
        worker.run()
    host.start()
    return str(caught.value)


@pytest.mark.parametrize(
    ("options", "answer", "value", "constraints"),
    [
        ({"constraints": 2}, (0.1, [-1, 2]), 0.1, [-1, 2]),
        ({"residuals": 2}, [3, 4], 25, []),
        ({"value": "sum(v)", "constraints": {"c": "w <= 5"}}, {"v": [1, 2], "w": 5}, 3, [0]),
        ({"constraints": 1}, None, float("nan"), [float("nan")]),
    ],
)
def test_an_undelivered_result_is_kept_whole_and_the_next_worker_delivers_it(
    host, monkeypatch, options, answer, value, constraints
):
    with Client(host.address, connect_timeout=60) as client:
        study = client.create_study("t", [(0, 1)], direction="minimize", budget=3, **options)
        assert str(Path.cwd() / "aega-undelivered") in leave_one_undelivered(host, study, monkeypatch, answer)
        assert (len(list_spool_files()), study.evaluations) == (1, 0)
        monkeypatch.setattr("aega_client.worker._DELIVERY_TIMEOUT", 60)
        Worker(study, None, time_limit=0).run()
        history = study.history()
    assert [*history.values, *history.constraints[0]] == pytest.approx([value, *constraints], nan_ok=True)
    assert (history.order.tolist(), os.path.exists("aega-undelivered")) == ([0], False)


def test_undelivered_results_are_readable_by_their_owner_only(host, study, monkeypatch):
    leave_one_undelivered(host, study, monkeypatch, 4.25)
    (path,) = list_spool_files()
    assert (path.stat().st_mode & 0o777, path.parent.stat().st_mode & 0o777) == (0o600, 0o700)


def test_a_kept_result_never_goes_to_another_point_and_a_damaged_one_stays(host, study, monkeypatch, caplog):
    leave_one_undelivered(host, study, monkeypatch, 4.25)
    (path,) = list_spool_files()
    path.write_text(json.dumps(json.loads(path.read_text()) | {"x": [0.123]}))
    damaged = path.with_name(f"{path.stem}-copy.json")
    damaged.write_text("[1, 2")
    monkeypatch.setattr("aega_client.worker._DELIVERY_TIMEOUT", 60)
    Worker(study, None, time_limit=0).run()
    history = study.history()
    assert (history.order.tolist(), history.kinds[1], history.x[1, 0]) == ([-1, 0], "added", 0.123)
    assert (list_spool_files(), "cannot deliver" in caplog.text) == ([damaged], True)


def test_a_result_that_no_disk_takes_is_spelled_out(host, study, monkeypatch, tmp_path):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    Path("aega-undelivered").touch()
    assert '"value": 4.25' in leave_one_undelivered(host, study, monkeypatch, 4.25)


def test_a_result_waits_on_disk_for_as_long_as_the_server_is_down(
    host, study, blocking_objective, background, wait_for
):
    running = background(Worker(study, blocking_objective).run)
    wait_for(lambda: blocking_objective.started_calls)
    host.stop()
    blocking_objective.release_calls()
    wait_for(list_spool_files)
    host.start()
    running.result(120)
    assert (study.evaluations, list_spool_files()) == (12, [])


@pytest.mark.parametrize(
    ("options", "answer", "value"),
    [
        ({"constraints": 1}, [2.0, [-1.0]], 2),
        ({"residuals": 2}, (3, 4), 25),
        ({"value": "2 * mass"}, {"mass": 4, "note": "text"}, 8),
        ({"value": "2 * mass"}, {"mass": 4, "too long to store": range(300_000)}, 8),
    ],
)
def test_a_worker_reads_every_answer_that_find_optima_does(client, options, answer, value):
    study, results = client.create_study("s", [(0, 1)], direction="minimize", budget=4, **options), []
    Worker(study, lambda _: answer, workers=2, on_result=results.append).run()
    assert study.history().values.tolist() == [result.value for result in results] == [value] * 4


@pytest.mark.parametrize(("budget", "limit", "failures"), [(200, None, 10), (200, 3, 3), (4, None, 4)])
def test_a_broken_set_up_stops_the_worker(client, budget, limit, failures):
    study = client.create_study("s", [(0, 1)], direction="minimize", budget=budget)
    with pytest.raises(RuntimeError, match=f"the first {failures} evaluations all failed: KeyError"):
        Worker(study, lambda params: params["y"], give_up_after=limit).run()
    assert (study.evaluations, study.pending) == (failures, 0)


@pytest.mark.parametrize(("success_count", "workers"), [(20, 1), (20, 4), (56, 1), (0, 2)])
def test_an_outage_stops_the_worker_and_leaves_the_budget_whole(client, success_count, workers):
    study, calls = client.create_study("s", [(0, 1)], direction="minimize", budget=61), itertools.count()
    study.tell(study.ask(1).ids, [1.0])  # all that a worker on a broken machine can go by
    with pytest.raises(RuntimeError, match=r"has stopped working.*licence"):
        Worker(study, lambda _: next(calls) < success_count or {}["licence"], workers=workers).run()
    assert (study.evaluations, study.progress().failed, study.done) == (1 + success_count, 0, False)


def test_the_time_limit_lets_the_running_points_finish(study):
    Worker(study, lambda _: time.sleep(2) or 1.0, workers=2, time_limit=1.9).run()
    assert (study.evaluations, study.pending) == (2, 0)


def test_a_stop_gives_the_running_points_back_and_never_counts_against_them(
    study, blocking_objective, background, wait_for
):
    for stops in range(1, 5):
        worker = Worker(study, blocking_objective, workers=2)
        running = background(worker.run)
        wait_for(lambda stops=stops: len(blocking_objective.started_calls) == 2 * stops)
        worker.stop()
        running.result(120)
        assert [status.points for status in study.workers()] == [0]
    assert study.progress() == Progress(
        12, evaluations=0, failed=0, pending=2, added=0, done=False, released=2
    )


def test_a_gentle_stop_waits_for_the_running_points(study, blocking_objective, background, wait_for):
    worker = Worker(study, blocking_objective, workers=3)
    running = background(worker.run)
    wait_for(lambda: len(blocking_objective.started_calls) == 3)
    worker.stop(finish=True)
    blocking_objective.release_calls()
    running.result(120)
    assert (study.evaluations, study.pending) == (3, 0)


def test_ctrl_c_is_raised_after_the_running_point_is_given_back(study, blocking_objective):
    quick = iter([1.0, 2.0])

    def evaluate(params):
        return next(quick, None) or os.kill(os.getpid(), signal.SIGINT) or blocking_objective(params)

    handler = signal.signal(signal.SIGINT, signal.default_int_handler)  # background jobs ignore it
    try:
        with pytest.raises(KeyboardInterrupt):
            Worker(study, evaluate).run()
    finally:
        signal.signal(signal.SIGINT, handler)
    assert (study.evaluations, study.ask(1).ids.tolist()) == (2, [2])


def test_a_callback_that_raises_stops_the_worker_and_loses_nothing(study):
    def raise_error(result):
        raise RuntimeError(f"enough after {result.value}")

    with pytest.raises(RuntimeError, match=r"enough after 3\.0"):
        Worker(study, lambda _: 3, on_result=raise_error).run()
    assert (study.evaluations, study.pending) == (1, 0)


def test_a_deleted_study_ends_its_worker(host, study):
    with pytest.raises(StudyNotFound):
        Worker(study, lambda _: host.studies.delete_study("s") or 1.0).run()


def test_a_worker_gets_vectors_as_lists_and_sends_standard_errors(client):
    study = client.create_study("s", {"t": Real(0, 1, size=3)}, direction="minimize", budget=4, noisy=True)
    Worker(study, lambda params: {"value": sum(params["t"]), "standard_error": 0.5}, workers=2).run()
    history = study.history()
    assert history.values == pytest.approx(history.x.sum(axis=1))
    assert history.outputs["standard_error"].tolist() == [0.5] * 4


def test_results_that_an_evaluator_finds_unreliable_are_withdrawn(study):
    def evaluate(params):
        return params["x0"]

    evaluate.invalid_run_ids, evaluate.finish = set(), lambda: evaluate.invalid_run_ids.update([3, 4])
    Worker(study, evaluate).run()
    assert (study.evaluations, study.history().void.nonzero()[0].tolist()) == (10, [3, 4])


def test_a_result_kept_before_a_revision_reaches_the_new_revision(host, study, monkeypatch):
    leave_one_undelivered(host, study, monkeypatch, 4.25)
    monkeypatch.setattr("aega_client.worker._DELIVERY_TIMEOUT", 60)
    revision = study.revised(budget=20, within=1)
    Worker(revision, None, time_limit=0).run()
    assert (revision.history().values.tolist(), list_spool_files()) == ([4.25], [])
    worker = Worker(study, None)
    worker.run()
    assert worker.is_superseded

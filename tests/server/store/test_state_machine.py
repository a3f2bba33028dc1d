"""Asks, tells, expiry, failed writes and restarts in any order, against a plain model."""

import contextlib
import shutil
import tempfile
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, precondition, rule

from aega_client import Progress
from aega_client.conversion import to_int_array
from aega_core.study.answers import parse_plain_results
from aega_server.store.database import WriteError
from aega_server.store.history import read_history
from aega_server.store.studies import Studies

LEASE = 60
workers = st.sampled_from("abc")


class StudyMachine(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.directory = tempfile.TemporaryDirectory()
        self.path, self.now, self.budget = Path(self.directory.name, "0.db"), 0, 8
        self.open_store()
        self.x, self.results = {}, {}
        self.held = {}  # id → worker, request, deadline
        self.losses, self.given_up, self.late, self.requests = Counter(), set(), 0, 0

    def open_store(self):
        self.studies = Studies(self.path, clock=lambda: self.now)
        self.study = self.studies.create_study("s", [(0, 1)], direction="maximize", budget=8, seed=1)

    def teardown(self):
        """From any state, one healthy worker brings the study to its end."""
        self.now += LEASE
        for _ in range(self.budget + 1):
            self.tell(self.ask("a", 4), 1.0)
        assert self.study.done
        self.studies.close()
        self.directory.cleanup()

    def get_pending_ids(self):
        return sorted(set(self.x) - set(self.results))

    def restart_leases(self):
        self.study.load_state()
        self.held = {point: (*lease[:2], self.now + LEASE) for point, lease in self.held.items()}

    def ask(self, worker, count):
        self.requests += 1
        batch = self.study.lease_points(count, worker, request := str(self.requests))
        for point in set(self.study.history().reasons) - set(self.results):
            assert self.losses[point] + self.take_over(point) >= 3
            self.results[point] = None
            self.given_up.add(point)
        assert (batch is None) == (len(self.results) == self.budget)
        ids = [] if batch is None else batch.ids.tolist()
        for row, point in enumerate(ids):
            assert point not in self.results
            assert self.x.setdefault(point, batch.x[row, 0]) == batch.x[row, 0]
            self.losses[point] += self.take_over(point)
            assert self.losses[point] < 3 and (self.losses[point] < 2 or len(ids) == 1)
            self.held[point] = worker, request, self.now + LEASE
        assert len(ids) <= count and (ids or len(self.x) == self.budget)
        return ids

    def take_over(self, point):
        """Whether a worker loses the point, which it may only after its deadline."""
        lease = self.held.pop(point, None)
        assert lease is None or lease[2] <= self.now
        return lease is not None

    def tell(self, ids, value):
        fresh = {point for point in ids if point not in self.results}
        late = self.given_up.intersection(ids) if value is not None else set()
        answers = parse_plain_results(len(ids), 0, [value] * len(ids), None, None)
        assert self.study.record_results(to_int_array(ids), answers) == len(fresh) + len(late)
        self.given_up -= late
        self.late += len(late)
        for point in fresh:
            self.results[point] = value
            self.held.pop(point, None)

    def draw_ids(self, data, points):
        return data.draw(st.lists(st.sampled_from(sorted(points)), min_size=1, max_size=3))

    @rule(worker=workers, count=st.integers(1, 3), then_die=st.booleans())
    def a_worker_asks(self, worker, count, then_die):
        self.ask(worker, count)
        self.now += LEASE * then_die

    @precondition(lambda self: self.held)
    @rule(data=st.data())
    def a_reply_is_lost(self, data):
        worker, request, _ = self.held[self.draw_ids(data, self.held)[0]]
        expected = sorted(point for point, lease in self.held.items() if lease[1] == request)
        assert self.study.lease_points(3, worker, request).ids.tolist() == expected
        self.held.update(dict.fromkeys(expected, (worker, request, self.now + LEASE)))

    @precondition(lambda self: self.x)
    @rule(data=st.data(), value=st.none() | st.floats(-9, 9))
    def a_worker_tells(self, data, value):
        self.tell(self.draw_ids(data, self.x), value)

    @precondition(lambda self: self.x)
    @rule(data=st.data(), worker=workers, action=st.sampled_from(["renew", "release", "crash"]))
    def a_worker_renews_or_lets_go(self, data, worker, action):
        ids = self.draw_ids(data, self.x)
        own = {point for point in ids if self.held.get(point, [None])[0] == worker}
        if action == "renew":
            assert self.study.renew_leases(ids, worker) == sorted(set(ids) - own)
            self.held.update({point: (*self.held[point][:2], self.now + LEASE) for point in own})
        else:
            self.study.release_leases(ids, worker, crashed=action == "crash")
            self.losses.update(own if action == "crash" else ())
            self.held = {point: lease for point, lease in self.held.items() if point not in own}

    @rule(seconds=st.sampled_from([25, LEASE]))
    def time_passes(self, seconds):
        self.now += seconds

    @rule()
    def the_budget_grows(self):
        self.study.budget = self.budget = self.budget + 1

    @precondition(lambda self: self.get_pending_ids())
    @rule(asking=st.booleans())
    def a_write_fails(self, asking):
        if asking and len(self.x) == self.budget:
            return
        with self.refuse_writes(), pytest.raises(WriteError):
            if asking:
                self.study.lease_points(1, "unlucky")
            else:
                self.study.record_results(
                    to_int_array(self.get_pending_ids()[:1]), parse_plain_results(1, 0, [1], None, None)
                )
        self.restart_leases()

    @contextlib.contextmanager
    def refuse_writes(self):
        self.studies._database._writer.execute("PRAGMA query_only = ON")
        yield
        self.studies._database._writer.execute("PRAGMA query_only = OFF")

    @rule(how=st.sampled_from(["cleanly", "killed", "without saved state"]))
    def the_server_restarts(self, how):
        if how == "without saved state":
            with self.studies._database.begin_write() as connection:
                connection.execute("DELETE FROM snapshots")
        if how != "cleanly":
            old, self.path = self.path, self.path.with_stem(str(int(self.path.stem) + 1))
            for suffix in ("", "-wal"):
                shutil.copy(f"{old}{suffix}", f"{self.path}{suffix}")
        self.studies.close()
        self.open_store()
        self.restart_leases()

    @invariant()
    def the_model_the_memory_and_the_disk_agree(self):
        failed, told = list(self.results.values()).count(None), len(self.results)
        pending = len(self.x) - told
        expected = Progress(
            self.budget, told, failed, pending, self.late, told == self.budget, pending - len(self.held)
        )
        assert self.study.progress() == expected and len(self.x) <= self.budget
        assert len(set(self.x.values())) == len(self.x)
        history = self.study.history()
        assert history.x[list(self.x), 0].tolist() == list(self.x.values())
        np.testing.assert_equal(
            history.values[list(self.results)], np.array(list(self.results.values()), float)
        )
        with self.study._cache.open_view() as view:
            np.testing.assert_equal(vars(read_history(view)), vars(history))


TestStudy = StudyMachine.TestCase
TestStudy.settings = settings(
    max_examples=15,
    stateful_step_count=50,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)

"""The search with one mechanism switched off, to show what each is worth."""

import contextlib
from unittest import mock

from aega_core.methods.memetic import context
from aega_core.methods.memetic.allocation import StrideAllocator
from aega_core.methods.memetic.emitters import sample, screening
from aega_core.methods.memetic.emitters.registry import EMITTER_TYPES
from aega_core.methods.memetic.solvers import protocol, start_local_search
from aega_core.methods.memetic.solvers.chain import SolverChain


def _disable_emitter(name):
    (emitter_type,) = (emitter_type for emitter_type in EMITTER_TYPES if emitter_type.name == name)
    return mock.patch.object(emitter_type, "get_weight", lambda *_: 0.0)


def _disable_rewards():
    record_end = StrideAllocator.record_end
    return mock.patch.object(
        StrideAllocator, "record_end", lambda self, name, cost, reward: record_end(self, name, cost, 0.0)
    )


def _disable_screening():
    def start_unscreened(context, start, with_probes):
        return start_local_search(context, start)

    return _patch_all([screening, sample], "screen_start", start_unscreened)


def _disable_early_stops():
    return mock.patch.object(SolverChain, "_check_early_stop", lambda *_: None)


@contextlib.contextmanager
def _patch_all(owners, name, replacement):
    with contextlib.ExitStack() as stack:
        for owner in owners:
            stack.enter_context(mock.patch.object(owner, name, replacement))
        yield


MECHANISMS = {
    "sample starts": lambda: _disable_emitter("sample"),
    "restarts": lambda: _disable_emitter("restart"),
    "crossover": lambda: _disable_emitter("crossover"),
    "mutation": lambda: _disable_emitter("mutation"),
    "exchanges": lambda: _disable_emitter("exchange"),
    "the surrogate": lambda: _disable_emitter("surrogate"),
    "trust regions": lambda: _patch_all([context, protocol], "MAX_MODEL_DIMENSIONS", 0),
    "hops": lambda: _disable_emitter("basin_hop"),
    "screening": _disable_screening,
    "early stops": _disable_early_stops,
    "adaptive effort": _disable_rewards,
}


def disable_mechanism(mechanism):
    """A context in which the search lacks `mechanism`."""
    return MECHANISMS[mechanism]()

"""The emitters of the search. A new one is a file and a line here."""

from aega_core.methods.memetic.emitters.acquisition import AcquisitionEmitter
from aega_core.methods.memetic.emitters.basin_hop import BasinHopEmitter
from aega_core.methods.memetic.emitters.elite_replication import ReplicationEmitter
from aega_core.methods.memetic.emitters.perturbation import (
    CoordinatePerturbationEmitter,
    GaussianPerturbationEmitter,
)
from aega_core.methods.memetic.emitters.protocol import Emitter
from aega_core.methods.memetic.emitters.restart import RestartEmitter
from aega_core.methods.memetic.emitters.sample import SampleEmitter
from aega_core.methods.memetic.emitters.surrogate import SurrogateEmitter
from aega_core.methods.memetic.emitters.variation import CrossoverEmitter, ExchangeEmitter, MutationEmitter

# Of emitters that are due at the same time, the earlier one goes first.
EMITTER_TYPES: tuple[type[Emitter], ...] = (
    AcquisitionEmitter,
    SurrogateEmitter,
    SampleEmitter,
    CrossoverEmitter,
    MutationEmitter,
    ExchangeEmitter,
    RestartEmitter,
    CoordinatePerturbationEmitter,
    GaussianPerturbationEmitter,
    BasinHopEmitter,
    ReplicationEmitter,
)

from google.protobuf.internal import containers as _containers
from google.protobuf.internal import enum_type_wrapper as _enum_type_wrapper
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from collections.abc import Iterable as _Iterable, Mapping as _Mapping
from typing import ClassVar as _ClassVar, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class AskOutcome(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = ()
    ASK_OUTCOME_UNSPECIFIED: _ClassVar[AskOutcome]
    ASK_OUTCOME_POINTS: _ClassVar[AskOutcome]
    ASK_OUTCOME_WAIT: _ClassVar[AskOutcome]
    ASK_OUTCOME_FINISHED: _ClassVar[AskOutcome]

class Direction(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = ()
    DIRECTION_UNSPECIFIED: _ClassVar[Direction]
    DIRECTION_MINIMIZE: _ClassVar[Direction]
    DIRECTION_MAXIMIZE: _ClassVar[Direction]
ASK_OUTCOME_UNSPECIFIED: AskOutcome
ASK_OUTCOME_POINTS: AskOutcome
ASK_OUTCOME_WAIT: AskOutcome
ASK_OUTCOME_FINISHED: AskOutcome
DIRECTION_UNSPECIFIED: Direction
DIRECTION_MINIMIZE: Direction
DIRECTION_MAXIMIZE: Direction

class AskRequest(_message.Message):
    __slots__ = ("study", "count", "worker", "request_id", "study_uid", "detects_outages", "fixed_params", "shared_variables", "rounded")
    class FixedParamsEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: ChoiceValue
        def __init__(self, key: _Optional[str] = ..., value: _Optional[_Union[ChoiceValue, _Mapping]] = ...) -> None: ...
    STUDY_FIELD_NUMBER: _ClassVar[int]
    COUNT_FIELD_NUMBER: _ClassVar[int]
    WORKER_FIELD_NUMBER: _ClassVar[int]
    REQUEST_ID_FIELD_NUMBER: _ClassVar[int]
    STUDY_UID_FIELD_NUMBER: _ClassVar[int]
    DETECTS_OUTAGES_FIELD_NUMBER: _ClassVar[int]
    FIXED_PARAMS_FIELD_NUMBER: _ClassVar[int]
    SHARED_VARIABLES_FIELD_NUMBER: _ClassVar[int]
    ROUNDED_FIELD_NUMBER: _ClassVar[int]
    study: str
    count: int
    worker: str
    request_id: str
    study_uid: str
    detects_outages: bool
    fixed_params: _containers.MessageMap[str, ChoiceValue]
    shared_variables: _containers.RepeatedScalarFieldContainer[str]
    rounded: bool
    def __init__(self, study: _Optional[str] = ..., count: _Optional[int] = ..., worker: _Optional[str] = ..., request_id: _Optional[str] = ..., study_uid: _Optional[str] = ..., detects_outages: _Optional[bool] = ..., fixed_params: _Optional[_Mapping[str, ChoiceValue]] = ..., shared_variables: _Optional[_Iterable[str]] = ..., rounded: _Optional[bool] = ...) -> None: ...

class AskResponse(_message.Message):
    __slots__ = ("outcome", "ids", "x", "kinds", "lease_seconds", "wait_seconds", "study_uid", "superseded")
    OUTCOME_FIELD_NUMBER: _ClassVar[int]
    IDS_FIELD_NUMBER: _ClassVar[int]
    X_FIELD_NUMBER: _ClassVar[int]
    KINDS_FIELD_NUMBER: _ClassVar[int]
    LEASE_SECONDS_FIELD_NUMBER: _ClassVar[int]
    WAIT_SECONDS_FIELD_NUMBER: _ClassVar[int]
    STUDY_UID_FIELD_NUMBER: _ClassVar[int]
    SUPERSEDED_FIELD_NUMBER: _ClassVar[int]
    outcome: AskOutcome
    ids: _containers.RepeatedScalarFieldContainer[int]
    x: _containers.RepeatedScalarFieldContainer[float]
    kinds: _containers.RepeatedScalarFieldContainer[str]
    lease_seconds: float
    wait_seconds: float
    study_uid: str
    superseded: bool
    def __init__(self, outcome: _Optional[_Union[AskOutcome, str]] = ..., ids: _Optional[_Iterable[int]] = ..., x: _Optional[_Iterable[float]] = ..., kinds: _Optional[_Iterable[str]] = ..., lease_seconds: _Optional[float] = ..., wait_seconds: _Optional[float] = ..., study_uid: _Optional[str] = ..., superseded: _Optional[bool] = ...) -> None: ...

class TellRequest(_message.Message):
    __slots__ = ("study", "ids", "values", "constraints", "reasons", "worker", "study_uid", "next", "residuals", "outputs", "x", "standard_errors")
    STUDY_FIELD_NUMBER: _ClassVar[int]
    IDS_FIELD_NUMBER: _ClassVar[int]
    VALUES_FIELD_NUMBER: _ClassVar[int]
    CONSTRAINTS_FIELD_NUMBER: _ClassVar[int]
    REASONS_FIELD_NUMBER: _ClassVar[int]
    WORKER_FIELD_NUMBER: _ClassVar[int]
    STUDY_UID_FIELD_NUMBER: _ClassVar[int]
    NEXT_FIELD_NUMBER: _ClassVar[int]
    RESIDUALS_FIELD_NUMBER: _ClassVar[int]
    OUTPUTS_FIELD_NUMBER: _ClassVar[int]
    X_FIELD_NUMBER: _ClassVar[int]
    STANDARD_ERRORS_FIELD_NUMBER: _ClassVar[int]
    study: str
    ids: _containers.RepeatedScalarFieldContainer[int]
    values: _containers.RepeatedScalarFieldContainer[float]
    constraints: _containers.RepeatedScalarFieldContainer[float]
    reasons: _containers.RepeatedScalarFieldContainer[str]
    worker: str
    study_uid: str
    next: AskRequest
    residuals: _containers.RepeatedCompositeFieldContainer[Vector]
    outputs: _containers.RepeatedCompositeFieldContainer[Output]
    x: _containers.RepeatedScalarFieldContainer[float]
    standard_errors: _containers.RepeatedScalarFieldContainer[float]
    def __init__(self, study: _Optional[str] = ..., ids: _Optional[_Iterable[int]] = ..., values: _Optional[_Iterable[float]] = ..., constraints: _Optional[_Iterable[float]] = ..., reasons: _Optional[_Iterable[str]] = ..., worker: _Optional[str] = ..., study_uid: _Optional[str] = ..., next: _Optional[_Union[AskRequest, _Mapping]] = ..., residuals: _Optional[_Iterable[_Union[Vector, _Mapping]]] = ..., outputs: _Optional[_Iterable[_Union[Output, _Mapping]]] = ..., x: _Optional[_Iterable[float]] = ..., standard_errors: _Optional[_Iterable[float]] = ...) -> None: ...

class Vector(_message.Message):
    __slots__ = ("values",)
    VALUES_FIELD_NUMBER: _ClassVar[int]
    values: _containers.RepeatedScalarFieldContainer[float]
    def __init__(self, values: _Optional[_Iterable[float]] = ...) -> None: ...

class Output(_message.Message):
    __slots__ = ("name", "numbers", "vectors")
    NAME_FIELD_NUMBER: _ClassVar[int]
    NUMBERS_FIELD_NUMBER: _ClassVar[int]
    VECTORS_FIELD_NUMBER: _ClassVar[int]
    name: str
    numbers: _containers.RepeatedScalarFieldContainer[float]
    vectors: _containers.RepeatedCompositeFieldContainer[Vector]
    def __init__(self, name: _Optional[str] = ..., numbers: _Optional[_Iterable[float]] = ..., vectors: _Optional[_Iterable[_Union[Vector, _Mapping]]] = ...) -> None: ...

class IdRange(_message.Message):
    __slots__ = ("first", "count")
    FIRST_FIELD_NUMBER: _ClassVar[int]
    COUNT_FIELD_NUMBER: _ClassVar[int]
    first: int
    count: int
    def __init__(self, first: _Optional[int] = ..., count: _Optional[int] = ...) -> None: ...

class TellResponse(_message.Message):
    __slots__ = ("accepted", "next", "done", "failure")
    ACCEPTED_FIELD_NUMBER: _ClassVar[int]
    NEXT_FIELD_NUMBER: _ClassVar[int]
    DONE_FIELD_NUMBER: _ClassVar[int]
    FAILURE_FIELD_NUMBER: _ClassVar[int]
    accepted: int
    next: AskResponse
    done: bool
    failure: str
    def __init__(self, accepted: _Optional[int] = ..., next: _Optional[_Union[AskResponse, _Mapping]] = ..., done: _Optional[bool] = ..., failure: _Optional[str] = ...) -> None: ...

class RenewLeasesRequest(_message.Message):
    __slots__ = ("study", "worker", "ids", "study_uid")
    STUDY_FIELD_NUMBER: _ClassVar[int]
    WORKER_FIELD_NUMBER: _ClassVar[int]
    IDS_FIELD_NUMBER: _ClassVar[int]
    STUDY_UID_FIELD_NUMBER: _ClassVar[int]
    study: str
    worker: str
    ids: _containers.RepeatedScalarFieldContainer[int]
    study_uid: str
    def __init__(self, study: _Optional[str] = ..., worker: _Optional[str] = ..., ids: _Optional[_Iterable[int]] = ..., study_uid: _Optional[str] = ...) -> None: ...

class RenewLeasesResponse(_message.Message):
    __slots__ = ("lease_seconds", "lost_ids")
    LEASE_SECONDS_FIELD_NUMBER: _ClassVar[int]
    LOST_IDS_FIELD_NUMBER: _ClassVar[int]
    lease_seconds: float
    lost_ids: _containers.RepeatedScalarFieldContainer[int]
    def __init__(self, lease_seconds: _Optional[float] = ..., lost_ids: _Optional[_Iterable[int]] = ...) -> None: ...

class ReleaseLeasesRequest(_message.Message):
    __slots__ = ("study", "worker", "ids", "crashed", "study_uid")
    STUDY_FIELD_NUMBER: _ClassVar[int]
    WORKER_FIELD_NUMBER: _ClassVar[int]
    IDS_FIELD_NUMBER: _ClassVar[int]
    CRASHED_FIELD_NUMBER: _ClassVar[int]
    STUDY_UID_FIELD_NUMBER: _ClassVar[int]
    study: str
    worker: str
    ids: _containers.RepeatedScalarFieldContainer[int]
    crashed: bool
    study_uid: str
    def __init__(self, study: _Optional[str] = ..., worker: _Optional[str] = ..., ids: _Optional[_Iterable[int]] = ..., crashed: _Optional[bool] = ..., study_uid: _Optional[str] = ...) -> None: ...

class ReleaseLeasesResponse(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class Study(_message.Message):
    __slots__ = ("name", "uid", "settings", "progress", "notes", "earlier_revisions")
    class NotesEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: str
        def __init__(self, key: _Optional[str] = ..., value: _Optional[str] = ...) -> None: ...
    NAME_FIELD_NUMBER: _ClassVar[int]
    UID_FIELD_NUMBER: _ClassVar[int]
    SETTINGS_FIELD_NUMBER: _ClassVar[int]
    PROGRESS_FIELD_NUMBER: _ClassVar[int]
    NOTES_FIELD_NUMBER: _ClassVar[int]
    EARLIER_REVISIONS_FIELD_NUMBER: _ClassVar[int]
    name: str
    uid: str
    settings: Settings
    progress: Progress
    notes: _containers.ScalarMap[str, str]
    earlier_revisions: _containers.RepeatedScalarFieldContainer[str]
    def __init__(self, name: _Optional[str] = ..., uid: _Optional[str] = ..., settings: _Optional[_Union[Settings, _Mapping]] = ..., progress: _Optional[_Union[Progress, _Mapping]] = ..., notes: _Optional[_Mapping[str, str]] = ..., earlier_revisions: _Optional[_Iterable[str]] = ...) -> None: ...

class Settings(_message.Message):
    __slots__ = ("variables", "direction", "budget", "seed", "patience", "best_peaks", "peak_count", "method", "method_options", "constraint_count", "noisy", "resolution", "within", "start", "residual_count", "value_formula", "residual_formula", "constraints", "measurements", "derived", "objectives", "classic_operators", "interchangeable", "distinct_by", "specification", "absolute_sigma", "equality_scales")
    class DerivedEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: str
        def __init__(self, key: _Optional[str] = ..., value: _Optional[str] = ...) -> None: ...
    class EqualityScalesEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: float
        def __init__(self, key: _Optional[str] = ..., value: _Optional[float] = ...) -> None: ...
    VARIABLES_FIELD_NUMBER: _ClassVar[int]
    DIRECTION_FIELD_NUMBER: _ClassVar[int]
    BUDGET_FIELD_NUMBER: _ClassVar[int]
    SEED_FIELD_NUMBER: _ClassVar[int]
    PATIENCE_FIELD_NUMBER: _ClassVar[int]
    BEST_PEAKS_FIELD_NUMBER: _ClassVar[int]
    PEAK_COUNT_FIELD_NUMBER: _ClassVar[int]
    METHOD_FIELD_NUMBER: _ClassVar[int]
    METHOD_OPTIONS_FIELD_NUMBER: _ClassVar[int]
    CONSTRAINT_COUNT_FIELD_NUMBER: _ClassVar[int]
    NOISY_FIELD_NUMBER: _ClassVar[int]
    RESOLUTION_FIELD_NUMBER: _ClassVar[int]
    WITHIN_FIELD_NUMBER: _ClassVar[int]
    START_FIELD_NUMBER: _ClassVar[int]
    RESIDUAL_COUNT_FIELD_NUMBER: _ClassVar[int]
    VALUE_FORMULA_FIELD_NUMBER: _ClassVar[int]
    RESIDUAL_FORMULA_FIELD_NUMBER: _ClassVar[int]
    CONSTRAINTS_FIELD_NUMBER: _ClassVar[int]
    MEASUREMENTS_FIELD_NUMBER: _ClassVar[int]
    DERIVED_FIELD_NUMBER: _ClassVar[int]
    OBJECTIVES_FIELD_NUMBER: _ClassVar[int]
    CLASSIC_OPERATORS_FIELD_NUMBER: _ClassVar[int]
    INTERCHANGEABLE_FIELD_NUMBER: _ClassVar[int]
    DISTINCT_BY_FIELD_NUMBER: _ClassVar[int]
    SPECIFICATION_FIELD_NUMBER: _ClassVar[int]
    ABSOLUTE_SIGMA_FIELD_NUMBER: _ClassVar[int]
    EQUALITY_SCALES_FIELD_NUMBER: _ClassVar[int]
    variables: _containers.RepeatedCompositeFieldContainer[Variable]
    direction: Direction
    budget: int
    seed: int
    patience: int
    best_peaks: bool
    peak_count: int
    method: str
    method_options: str
    constraint_count: int
    noisy: bool
    resolution: float
    within: float
    start: _containers.RepeatedScalarFieldContainer[float]
    residual_count: int
    value_formula: str
    residual_formula: str
    constraints: _containers.RepeatedCompositeFieldContainer[Constraint]
    measurements: _containers.RepeatedCompositeFieldContainer[Measurement]
    derived: _containers.ScalarMap[str, str]
    objectives: _containers.RepeatedCompositeFieldContainer[Objective]
    classic_operators: str
    interchangeable: _containers.RepeatedCompositeFieldContainer[InterchangeableSet]
    distinct_by: _containers.RepeatedScalarFieldContainer[str]
    specification: _containers.RepeatedCompositeFieldContainer[Constraint]
    absolute_sigma: bool
    equality_scales: _containers.ScalarMap[str, float]
    def __init__(self, variables: _Optional[_Iterable[_Union[Variable, _Mapping]]] = ..., direction: _Optional[_Union[Direction, str]] = ..., budget: _Optional[int] = ..., seed: _Optional[int] = ..., patience: _Optional[int] = ..., best_peaks: _Optional[bool] = ..., peak_count: _Optional[int] = ..., method: _Optional[str] = ..., method_options: _Optional[str] = ..., constraint_count: _Optional[int] = ..., noisy: _Optional[bool] = ..., resolution: _Optional[float] = ..., within: _Optional[float] = ..., start: _Optional[_Iterable[float]] = ..., residual_count: _Optional[int] = ..., value_formula: _Optional[str] = ..., residual_formula: _Optional[str] = ..., constraints: _Optional[_Iterable[_Union[Constraint, _Mapping]]] = ..., measurements: _Optional[_Iterable[_Union[Measurement, _Mapping]]] = ..., derived: _Optional[_Mapping[str, str]] = ..., objectives: _Optional[_Iterable[_Union[Objective, _Mapping]]] = ..., classic_operators: _Optional[str] = ..., interchangeable: _Optional[_Iterable[_Union[InterchangeableSet, _Mapping]]] = ..., distinct_by: _Optional[_Iterable[str]] = ..., specification: _Optional[_Iterable[_Union[Constraint, _Mapping]]] = ..., absolute_sigma: _Optional[bool] = ..., equality_scales: _Optional[_Mapping[str, float]] = ...) -> None: ...

class InterchangeableSet(_message.Message):
    __slots__ = ("members", "vectors")
    MEMBERS_FIELD_NUMBER: _ClassVar[int]
    VECTORS_FIELD_NUMBER: _ClassVar[int]
    members: _containers.RepeatedCompositeFieldContainer[InterchangeableMember]
    vectors: _containers.RepeatedScalarFieldContainer[str]
    def __init__(self, members: _Optional[_Iterable[_Union[InterchangeableMember, _Mapping]]] = ..., vectors: _Optional[_Iterable[str]] = ...) -> None: ...

class InterchangeableMember(_message.Message):
    __slots__ = ("variables",)
    VARIABLES_FIELD_NUMBER: _ClassVar[int]
    variables: _containers.RepeatedScalarFieldContainer[str]
    def __init__(self, variables: _Optional[_Iterable[str]] = ...) -> None: ...

class Objective(_message.Message):
    __slots__ = ("name", "direction")
    NAME_FIELD_NUMBER: _ClassVar[int]
    DIRECTION_FIELD_NUMBER: _ClassVar[int]
    name: str
    direction: Direction
    def __init__(self, name: _Optional[str] = ..., direction: _Optional[_Union[Direction, str]] = ...) -> None: ...

class Constraint(_message.Message):
    __slots__ = ("name", "formula")
    NAME_FIELD_NUMBER: _ClassVar[int]
    FORMULA_FIELD_NUMBER: _ClassVar[int]
    name: str
    formula: str
    def __init__(self, name: _Optional[str] = ..., formula: _Optional[str] = ...) -> None: ...

class Measurement(_message.Message):
    __slots__ = ("name", "values")
    NAME_FIELD_NUMBER: _ClassVar[int]
    VALUES_FIELD_NUMBER: _ClassVar[int]
    name: str
    values: _containers.RepeatedScalarFieldContainer[float]
    def __init__(self, name: _Optional[str] = ..., values: _Optional[_Iterable[float]] = ...) -> None: ...

class Variable(_message.Message):
    __slots__ = ("name", "real", "integer", "choice", "ordered", "when", "vector")
    NAME_FIELD_NUMBER: _ClassVar[int]
    REAL_FIELD_NUMBER: _ClassVar[int]
    INTEGER_FIELD_NUMBER: _ClassVar[int]
    CHOICE_FIELD_NUMBER: _ClassVar[int]
    ORDERED_FIELD_NUMBER: _ClassVar[int]
    WHEN_FIELD_NUMBER: _ClassVar[int]
    VECTOR_FIELD_NUMBER: _ClassVar[int]
    name: str
    real: RealRange
    integer: IntegerRange
    choice: Choices
    ordered: Choices
    when: _containers.RepeatedCompositeFieldContainer[Condition]
    vector: str
    def __init__(self, name: _Optional[str] = ..., real: _Optional[_Union[RealRange, _Mapping]] = ..., integer: _Optional[_Union[IntegerRange, _Mapping]] = ..., choice: _Optional[_Union[Choices, _Mapping]] = ..., ordered: _Optional[_Union[Choices, _Mapping]] = ..., when: _Optional[_Iterable[_Union[Condition, _Mapping]]] = ..., vector: _Optional[str] = ...) -> None: ...

class Condition(_message.Message):
    __slots__ = ("variable", "options")
    VARIABLE_FIELD_NUMBER: _ClassVar[int]
    OPTIONS_FIELD_NUMBER: _ClassVar[int]
    variable: str
    options: _containers.RepeatedCompositeFieldContainer[ChoiceValue]
    def __init__(self, variable: _Optional[str] = ..., options: _Optional[_Iterable[_Union[ChoiceValue, _Mapping]]] = ...) -> None: ...

class RealRange(_message.Message):
    __slots__ = ("low", "high", "log", "periodic", "step", "resolution")
    LOW_FIELD_NUMBER: _ClassVar[int]
    HIGH_FIELD_NUMBER: _ClassVar[int]
    LOG_FIELD_NUMBER: _ClassVar[int]
    PERIODIC_FIELD_NUMBER: _ClassVar[int]
    STEP_FIELD_NUMBER: _ClassVar[int]
    RESOLUTION_FIELD_NUMBER: _ClassVar[int]
    low: float
    high: float
    log: bool
    periodic: bool
    step: float
    resolution: float
    def __init__(self, low: _Optional[float] = ..., high: _Optional[float] = ..., log: _Optional[bool] = ..., periodic: _Optional[bool] = ..., step: _Optional[float] = ..., resolution: _Optional[float] = ...) -> None: ...

class IntegerRange(_message.Message):
    __slots__ = ("low", "high", "log", "step", "resolution")
    LOW_FIELD_NUMBER: _ClassVar[int]
    HIGH_FIELD_NUMBER: _ClassVar[int]
    LOG_FIELD_NUMBER: _ClassVar[int]
    STEP_FIELD_NUMBER: _ClassVar[int]
    RESOLUTION_FIELD_NUMBER: _ClassVar[int]
    low: int
    high: int
    log: bool
    step: int
    resolution: float
    def __init__(self, low: _Optional[int] = ..., high: _Optional[int] = ..., log: _Optional[bool] = ..., step: _Optional[int] = ..., resolution: _Optional[float] = ...) -> None: ...

class Choices(_message.Message):
    __slots__ = ("values",)
    VALUES_FIELD_NUMBER: _ClassVar[int]
    values: _containers.RepeatedCompositeFieldContainer[ChoiceValue]
    def __init__(self, values: _Optional[_Iterable[_Union[ChoiceValue, _Mapping]]] = ...) -> None: ...

class ChoiceValue(_message.Message):
    __slots__ = ("text", "integer", "real", "flag")
    TEXT_FIELD_NUMBER: _ClassVar[int]
    INTEGER_FIELD_NUMBER: _ClassVar[int]
    REAL_FIELD_NUMBER: _ClassVar[int]
    FLAG_FIELD_NUMBER: _ClassVar[int]
    text: str
    integer: int
    real: float
    flag: bool
    def __init__(self, text: _Optional[str] = ..., integer: _Optional[int] = ..., real: _Optional[float] = ..., flag: _Optional[bool] = ...) -> None: ...

class Progress(_message.Message):
    __slots__ = ("budget", "evaluations", "failed", "pending", "added", "done", "released", "void", "on_sheets", "superseded")
    BUDGET_FIELD_NUMBER: _ClassVar[int]
    EVALUATIONS_FIELD_NUMBER: _ClassVar[int]
    FAILED_FIELD_NUMBER: _ClassVar[int]
    PENDING_FIELD_NUMBER: _ClassVar[int]
    ADDED_FIELD_NUMBER: _ClassVar[int]
    DONE_FIELD_NUMBER: _ClassVar[int]
    RELEASED_FIELD_NUMBER: _ClassVar[int]
    VOID_FIELD_NUMBER: _ClassVar[int]
    ON_SHEETS_FIELD_NUMBER: _ClassVar[int]
    SUPERSEDED_FIELD_NUMBER: _ClassVar[int]
    budget: int
    evaluations: int
    failed: int
    pending: int
    added: int
    done: bool
    released: int
    void: int
    on_sheets: int
    superseded: bool
    def __init__(self, budget: _Optional[int] = ..., evaluations: _Optional[int] = ..., failed: _Optional[int] = ..., pending: _Optional[int] = ..., added: _Optional[int] = ..., done: _Optional[bool] = ..., released: _Optional[int] = ..., void: _Optional[int] = ..., on_sheets: _Optional[int] = ..., superseded: _Optional[bool] = ...) -> None: ...

class CreateStudyRequest(_message.Message):
    __slots__ = ("name", "settings")
    NAME_FIELD_NUMBER: _ClassVar[int]
    SETTINGS_FIELD_NUMBER: _ClassVar[int]
    name: str
    settings: Settings
    def __init__(self, name: _Optional[str] = ..., settings: _Optional[_Union[Settings, _Mapping]] = ...) -> None: ...

class CreateStudyResponse(_message.Message):
    __slots__ = ("study",)
    STUDY_FIELD_NUMBER: _ClassVar[int]
    study: Study
    def __init__(self, study: _Optional[_Union[Study, _Mapping]] = ...) -> None: ...

class GetStudyRequest(_message.Message):
    __slots__ = ("study", "study_uid")
    STUDY_FIELD_NUMBER: _ClassVar[int]
    STUDY_UID_FIELD_NUMBER: _ClassVar[int]
    study: str
    study_uid: str
    def __init__(self, study: _Optional[str] = ..., study_uid: _Optional[str] = ...) -> None: ...

class GetStudyResponse(_message.Message):
    __slots__ = ("study",)
    STUDY_FIELD_NUMBER: _ClassVar[int]
    study: Study
    def __init__(self, study: _Optional[_Union[Study, _Mapping]] = ...) -> None: ...

class ListStudiesRequest(_message.Message):
    __slots__ = ("page_size", "page_token")
    PAGE_SIZE_FIELD_NUMBER: _ClassVar[int]
    PAGE_TOKEN_FIELD_NUMBER: _ClassVar[int]
    page_size: int
    page_token: str
    def __init__(self, page_size: _Optional[int] = ..., page_token: _Optional[str] = ...) -> None: ...

class ListStudiesResponse(_message.Message):
    __slots__ = ("names", "next_page_token")
    NAMES_FIELD_NUMBER: _ClassVar[int]
    NEXT_PAGE_TOKEN_FIELD_NUMBER: _ClassVar[int]
    names: _containers.RepeatedScalarFieldContainer[str]
    next_page_token: str
    def __init__(self, names: _Optional[_Iterable[str]] = ..., next_page_token: _Optional[str] = ...) -> None: ...

class SetBudgetRequest(_message.Message):
    __slots__ = ("study", "budget", "study_uid")
    STUDY_FIELD_NUMBER: _ClassVar[int]
    BUDGET_FIELD_NUMBER: _ClassVar[int]
    STUDY_UID_FIELD_NUMBER: _ClassVar[int]
    study: str
    budget: int
    study_uid: str
    def __init__(self, study: _Optional[str] = ..., budget: _Optional[int] = ..., study_uid: _Optional[str] = ...) -> None: ...

class SetBudgetResponse(_message.Message):
    __slots__ = ("progress",)
    PROGRESS_FIELD_NUMBER: _ClassVar[int]
    progress: Progress
    def __init__(self, progress: _Optional[_Union[Progress, _Mapping]] = ...) -> None: ...

class ReviseStudyRequest(_message.Message):
    __slots__ = ("study", "study_uid", "settings", "was", "new_simulator", "notes")
    class WasEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: ChoiceValue
        def __init__(self, key: _Optional[str] = ..., value: _Optional[_Union[ChoiceValue, _Mapping]] = ...) -> None: ...
    class NotesEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: str
        def __init__(self, key: _Optional[str] = ..., value: _Optional[str] = ...) -> None: ...
    STUDY_FIELD_NUMBER: _ClassVar[int]
    STUDY_UID_FIELD_NUMBER: _ClassVar[int]
    SETTINGS_FIELD_NUMBER: _ClassVar[int]
    WAS_FIELD_NUMBER: _ClassVar[int]
    NEW_SIMULATOR_FIELD_NUMBER: _ClassVar[int]
    NOTES_FIELD_NUMBER: _ClassVar[int]
    study: str
    study_uid: str
    settings: Settings
    was: _containers.MessageMap[str, ChoiceValue]
    new_simulator: bool
    notes: _containers.ScalarMap[str, str]
    def __init__(self, study: _Optional[str] = ..., study_uid: _Optional[str] = ..., settings: _Optional[_Union[Settings, _Mapping]] = ..., was: _Optional[_Mapping[str, ChoiceValue]] = ..., new_simulator: _Optional[bool] = ..., notes: _Optional[_Mapping[str, str]] = ...) -> None: ...

class ReviseStudyResponse(_message.Message):
    __slots__ = ("study", "earlier")
    STUDY_FIELD_NUMBER: _ClassVar[int]
    EARLIER_FIELD_NUMBER: _ClassVar[int]
    study: Study
    earlier: str
    def __init__(self, study: _Optional[_Union[Study, _Mapping]] = ..., earlier: _Optional[str] = ...) -> None: ...

class AmendRequest(_message.Message):
    __slots__ = ("study", "study_uid", "results", "x", "keep_results")
    STUDY_FIELD_NUMBER: _ClassVar[int]
    STUDY_UID_FIELD_NUMBER: _ClassVar[int]
    RESULTS_FIELD_NUMBER: _ClassVar[int]
    X_FIELD_NUMBER: _ClassVar[int]
    KEEP_RESULTS_FIELD_NUMBER: _ClassVar[int]
    study: str
    study_uid: str
    results: TellRequest
    x: _containers.RepeatedScalarFieldContainer[float]
    keep_results: bool
    def __init__(self, study: _Optional[str] = ..., study_uid: _Optional[str] = ..., results: _Optional[_Union[TellRequest, _Mapping]] = ..., x: _Optional[_Iterable[float]] = ..., keep_results: _Optional[bool] = ...) -> None: ...

class AmendResponse(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class CancelPointsRequest(_message.Message):
    __slots__ = ("study", "study_uid", "request_id", "ids")
    STUDY_FIELD_NUMBER: _ClassVar[int]
    STUDY_UID_FIELD_NUMBER: _ClassVar[int]
    REQUEST_ID_FIELD_NUMBER: _ClassVar[int]
    IDS_FIELD_NUMBER: _ClassVar[int]
    study: str
    study_uid: str
    request_id: str
    ids: _containers.RepeatedScalarFieldContainer[int]
    def __init__(self, study: _Optional[str] = ..., study_uid: _Optional[str] = ..., request_id: _Optional[str] = ..., ids: _Optional[_Iterable[int]] = ...) -> None: ...

class CancelPointsResponse(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class SetNotesRequest(_message.Message):
    __slots__ = ("study", "study_uid", "notes")
    class NotesEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: str
        def __init__(self, key: _Optional[str] = ..., value: _Optional[str] = ...) -> None: ...
    STUDY_FIELD_NUMBER: _ClassVar[int]
    STUDY_UID_FIELD_NUMBER: _ClassVar[int]
    NOTES_FIELD_NUMBER: _ClassVar[int]
    study: str
    study_uid: str
    notes: _containers.ScalarMap[str, str]
    def __init__(self, study: _Optional[str] = ..., study_uid: _Optional[str] = ..., notes: _Optional[_Mapping[str, str]] = ...) -> None: ...

class SetNotesResponse(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class DeleteStudyRequest(_message.Message):
    __slots__ = ("study",)
    STUDY_FIELD_NUMBER: _ClassVar[int]
    study: str
    def __init__(self, study: _Optional[str] = ...) -> None: ...

class DeleteStudyResponse(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class AddRequest(_message.Message):
    __slots__ = ("study", "study_uid", "request_id", "total", "x", "values", "constraints", "reasons", "residuals", "outputs", "standard_errors")
    STUDY_FIELD_NUMBER: _ClassVar[int]
    STUDY_UID_FIELD_NUMBER: _ClassVar[int]
    REQUEST_ID_FIELD_NUMBER: _ClassVar[int]
    TOTAL_FIELD_NUMBER: _ClassVar[int]
    X_FIELD_NUMBER: _ClassVar[int]
    VALUES_FIELD_NUMBER: _ClassVar[int]
    CONSTRAINTS_FIELD_NUMBER: _ClassVar[int]
    REASONS_FIELD_NUMBER: _ClassVar[int]
    RESIDUALS_FIELD_NUMBER: _ClassVar[int]
    OUTPUTS_FIELD_NUMBER: _ClassVar[int]
    STANDARD_ERRORS_FIELD_NUMBER: _ClassVar[int]
    study: str
    study_uid: str
    request_id: str
    total: int
    x: _containers.RepeatedScalarFieldContainer[float]
    values: _containers.RepeatedScalarFieldContainer[float]
    constraints: _containers.RepeatedScalarFieldContainer[float]
    reasons: _containers.RepeatedScalarFieldContainer[str]
    residuals: _containers.RepeatedCompositeFieldContainer[Vector]
    outputs: _containers.RepeatedCompositeFieldContainer[Output]
    standard_errors: _containers.RepeatedScalarFieldContainer[float]
    def __init__(self, study: _Optional[str] = ..., study_uid: _Optional[str] = ..., request_id: _Optional[str] = ..., total: _Optional[int] = ..., x: _Optional[_Iterable[float]] = ..., values: _Optional[_Iterable[float]] = ..., constraints: _Optional[_Iterable[float]] = ..., reasons: _Optional[_Iterable[str]] = ..., residuals: _Optional[_Iterable[_Union[Vector, _Mapping]]] = ..., outputs: _Optional[_Iterable[_Union[Output, _Mapping]]] = ..., standard_errors: _Optional[_Iterable[float]] = ...) -> None: ...

class AddResponse(_message.Message):
    __slots__ = ("first_id",)
    FIRST_ID_FIELD_NUMBER: _ClassVar[int]
    first_id: int
    def __init__(self, first_id: _Optional[int] = ...) -> None: ...

class WithdrawRequest(_message.Message):
    __slots__ = ("study", "study_uid", "request_id", "ids", "latest")
    STUDY_FIELD_NUMBER: _ClassVar[int]
    STUDY_UID_FIELD_NUMBER: _ClassVar[int]
    REQUEST_ID_FIELD_NUMBER: _ClassVar[int]
    IDS_FIELD_NUMBER: _ClassVar[int]
    LATEST_FIELD_NUMBER: _ClassVar[int]
    study: str
    study_uid: str
    request_id: str
    ids: _containers.RepeatedCompositeFieldContainer[IdRange]
    latest: bool
    def __init__(self, study: _Optional[str] = ..., study_uid: _Optional[str] = ..., request_id: _Optional[str] = ..., ids: _Optional[_Iterable[_Union[IdRange, _Mapping]]] = ..., latest: _Optional[bool] = ...) -> None: ...

class WithdrawResponse(_message.Message):
    __slots__ = ("ids",)
    IDS_FIELD_NUMBER: _ClassVar[int]
    ids: _containers.RepeatedCompositeFieldContainer[IdRange]
    def __init__(self, ids: _Optional[_Iterable[_Union[IdRange, _Mapping]]] = ...) -> None: ...

class RetryRequest(_message.Message):
    __slots__ = ("study", "study_uid", "request_id", "ids", "reason")
    STUDY_FIELD_NUMBER: _ClassVar[int]
    STUDY_UID_FIELD_NUMBER: _ClassVar[int]
    REQUEST_ID_FIELD_NUMBER: _ClassVar[int]
    IDS_FIELD_NUMBER: _ClassVar[int]
    REASON_FIELD_NUMBER: _ClassVar[int]
    study: str
    study_uid: str
    request_id: str
    ids: _containers.RepeatedCompositeFieldContainer[IdRange]
    reason: str
    def __init__(self, study: _Optional[str] = ..., study_uid: _Optional[str] = ..., request_id: _Optional[str] = ..., ids: _Optional[_Iterable[_Union[IdRange, _Mapping]]] = ..., reason: _Optional[str] = ...) -> None: ...

class RetryResponse(_message.Message):
    __slots__ = ("ids",)
    IDS_FIELD_NUMBER: _ClassVar[int]
    ids: _containers.RepeatedCompositeFieldContainer[IdRange]
    def __init__(self, ids: _Optional[_Iterable[_Union[IdRange, _Mapping]]] = ...) -> None: ...

class ListOptimaRequest(_message.Message):
    __slots__ = ("study", "page_size", "page_token", "population", "study_uid")
    STUDY_FIELD_NUMBER: _ClassVar[int]
    PAGE_SIZE_FIELD_NUMBER: _ClassVar[int]
    PAGE_TOKEN_FIELD_NUMBER: _ClassVar[int]
    POPULATION_FIELD_NUMBER: _ClassVar[int]
    STUDY_UID_FIELD_NUMBER: _ClassVar[int]
    study: str
    page_size: int
    page_token: str
    population: bool
    study_uid: str
    def __init__(self, study: _Optional[str] = ..., page_size: _Optional[int] = ..., page_token: _Optional[str] = ..., population: _Optional[bool] = ..., study_uid: _Optional[str] = ...) -> None: ...

class ListOptimaResponse(_message.Message):
    __slots__ = ("optima", "next_page_token")
    OPTIMA_FIELD_NUMBER: _ClassVar[int]
    NEXT_PAGE_TOKEN_FIELD_NUMBER: _ClassVar[int]
    optima: _containers.RepeatedCompositeFieldContainer[Optimum]
    next_page_token: str
    def __init__(self, optima: _Optional[_Iterable[_Union[Optimum, _Mapping]]] = ..., next_page_token: _Optional[str] = ...) -> None: ...

class Optimum(_message.Message):
    __slots__ = ("x", "value", "converged", "feasible", "visits", "standard_error", "outputs", "constraints", "at_limit", "on_bound", "flat", "flat_group", "id", "tied_with_best", "values", "family", "prices", "bound_prices", "equivalent_count")
    class PricesEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: float
        def __init__(self, key: _Optional[str] = ..., value: _Optional[float] = ...) -> None: ...
    class BoundPricesEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: float
        def __init__(self, key: _Optional[str] = ..., value: _Optional[float] = ...) -> None: ...
    X_FIELD_NUMBER: _ClassVar[int]
    VALUE_FIELD_NUMBER: _ClassVar[int]
    CONVERGED_FIELD_NUMBER: _ClassVar[int]
    FEASIBLE_FIELD_NUMBER: _ClassVar[int]
    VISITS_FIELD_NUMBER: _ClassVar[int]
    STANDARD_ERROR_FIELD_NUMBER: _ClassVar[int]
    OUTPUTS_FIELD_NUMBER: _ClassVar[int]
    CONSTRAINTS_FIELD_NUMBER: _ClassVar[int]
    AT_LIMIT_FIELD_NUMBER: _ClassVar[int]
    ON_BOUND_FIELD_NUMBER: _ClassVar[int]
    FLAT_FIELD_NUMBER: _ClassVar[int]
    FLAT_GROUP_FIELD_NUMBER: _ClassVar[int]
    ID_FIELD_NUMBER: _ClassVar[int]
    TIED_WITH_BEST_FIELD_NUMBER: _ClassVar[int]
    VALUES_FIELD_NUMBER: _ClassVar[int]
    FAMILY_FIELD_NUMBER: _ClassVar[int]
    PRICES_FIELD_NUMBER: _ClassVar[int]
    BOUND_PRICES_FIELD_NUMBER: _ClassVar[int]
    EQUIVALENT_COUNT_FIELD_NUMBER: _ClassVar[int]
    x: _containers.RepeatedScalarFieldContainer[float]
    value: float
    converged: bool
    feasible: bool
    visits: int
    standard_error: float
    outputs: _containers.RepeatedCompositeFieldContainer[Output]
    constraints: _containers.RepeatedScalarFieldContainer[float]
    at_limit: _containers.RepeatedScalarFieldContainer[str]
    on_bound: _containers.RepeatedScalarFieldContainer[str]
    flat: _containers.RepeatedScalarFieldContainer[str]
    flat_group: int
    id: int
    tied_with_best: bool
    values: _containers.RepeatedScalarFieldContainer[float]
    family: int
    prices: _containers.ScalarMap[str, float]
    bound_prices: _containers.ScalarMap[str, float]
    equivalent_count: int
    def __init__(self, x: _Optional[_Iterable[float]] = ..., value: _Optional[float] = ..., converged: _Optional[bool] = ..., feasible: _Optional[bool] = ..., visits: _Optional[int] = ..., standard_error: _Optional[float] = ..., outputs: _Optional[_Iterable[_Union[Output, _Mapping]]] = ..., constraints: _Optional[_Iterable[float]] = ..., at_limit: _Optional[_Iterable[str]] = ..., on_bound: _Optional[_Iterable[str]] = ..., flat: _Optional[_Iterable[str]] = ..., flat_group: _Optional[int] = ..., id: _Optional[int] = ..., tied_with_best: _Optional[bool] = ..., values: _Optional[_Iterable[float]] = ..., family: _Optional[int] = ..., prices: _Optional[_Mapping[str, float]] = ..., bound_prices: _Optional[_Mapping[str, float]] = ..., equivalent_count: _Optional[int] = ...) -> None: ...

class ListEvaluationsRequest(_message.Message):
    __slots__ = ("study", "page_size", "page_token", "study_uid")
    STUDY_FIELD_NUMBER: _ClassVar[int]
    PAGE_SIZE_FIELD_NUMBER: _ClassVar[int]
    PAGE_TOKEN_FIELD_NUMBER: _ClassVar[int]
    STUDY_UID_FIELD_NUMBER: _ClassVar[int]
    study: str
    page_size: int
    page_token: str
    study_uid: str
    def __init__(self, study: _Optional[str] = ..., page_size: _Optional[int] = ..., page_token: _Optional[str] = ..., study_uid: _Optional[str] = ...) -> None: ...

class ListEvaluationsResponse(_message.Message):
    __slots__ = ("ids", "x", "kinds", "values", "constraints", "order", "reasons", "next_page_token", "residuals", "outputs")
    class ReasonsEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: int
        value: str
        def __init__(self, key: _Optional[int] = ..., value: _Optional[str] = ...) -> None: ...
    IDS_FIELD_NUMBER: _ClassVar[int]
    X_FIELD_NUMBER: _ClassVar[int]
    KINDS_FIELD_NUMBER: _ClassVar[int]
    VALUES_FIELD_NUMBER: _ClassVar[int]
    CONSTRAINTS_FIELD_NUMBER: _ClassVar[int]
    ORDER_FIELD_NUMBER: _ClassVar[int]
    REASONS_FIELD_NUMBER: _ClassVar[int]
    NEXT_PAGE_TOKEN_FIELD_NUMBER: _ClassVar[int]
    RESIDUALS_FIELD_NUMBER: _ClassVar[int]
    OUTPUTS_FIELD_NUMBER: _ClassVar[int]
    ids: _containers.RepeatedScalarFieldContainer[int]
    x: _containers.RepeatedScalarFieldContainer[float]
    kinds: _containers.RepeatedScalarFieldContainer[str]
    values: _containers.RepeatedScalarFieldContainer[float]
    constraints: _containers.RepeatedScalarFieldContainer[float]
    order: _containers.RepeatedScalarFieldContainer[int]
    reasons: _containers.ScalarMap[int, str]
    next_page_token: str
    residuals: _containers.RepeatedScalarFieldContainer[float]
    outputs: _containers.RepeatedCompositeFieldContainer[Output]
    def __init__(self, ids: _Optional[_Iterable[int]] = ..., x: _Optional[_Iterable[float]] = ..., kinds: _Optional[_Iterable[str]] = ..., values: _Optional[_Iterable[float]] = ..., constraints: _Optional[_Iterable[float]] = ..., order: _Optional[_Iterable[int]] = ..., reasons: _Optional[_Mapping[int, str]] = ..., next_page_token: _Optional[str] = ..., residuals: _Optional[_Iterable[float]] = ..., outputs: _Optional[_Iterable[_Union[Output, _Mapping]]] = ...) -> None: ...

class ListWorkersRequest(_message.Message):
    __slots__ = ("study", "page_size", "page_token", "study_uid")
    STUDY_FIELD_NUMBER: _ClassVar[int]
    PAGE_SIZE_FIELD_NUMBER: _ClassVar[int]
    PAGE_TOKEN_FIELD_NUMBER: _ClassVar[int]
    STUDY_UID_FIELD_NUMBER: _ClassVar[int]
    study: str
    page_size: int
    page_token: str
    study_uid: str
    def __init__(self, study: _Optional[str] = ..., page_size: _Optional[int] = ..., page_token: _Optional[str] = ..., study_uid: _Optional[str] = ...) -> None: ...

class ListWorkersResponse(_message.Message):
    __slots__ = ("workers", "next_page_token")
    WORKERS_FIELD_NUMBER: _ClassVar[int]
    NEXT_PAGE_TOKEN_FIELD_NUMBER: _ClassVar[int]
    workers: _containers.RepeatedCompositeFieldContainer[WorkerStatus]
    next_page_token: str
    def __init__(self, workers: _Optional[_Iterable[_Union[WorkerStatus, _Mapping]]] = ..., next_page_token: _Optional[str] = ...) -> None: ...

class WorkerStatus(_message.Message):
    __slots__ = ("name", "points", "results", "silent_seconds")
    NAME_FIELD_NUMBER: _ClassVar[int]
    POINTS_FIELD_NUMBER: _ClassVar[int]
    RESULTS_FIELD_NUMBER: _ClassVar[int]
    SILENT_SECONDS_FIELD_NUMBER: _ClassVar[int]
    name: str
    points: int
    results: int
    silent_seconds: float
    def __init__(self, name: _Optional[str] = ..., points: _Optional[int] = ..., results: _Optional[int] = ..., silent_seconds: _Optional[float] = ...) -> None: ...

class GetTraceRequest(_message.Message):
    __slots__ = ("study", "study_uid")
    STUDY_FIELD_NUMBER: _ClassVar[int]
    STUDY_UID_FIELD_NUMBER: _ClassVar[int]
    study: str
    study_uid: str
    def __init__(self, study: _Optional[str] = ..., study_uid: _Optional[str] = ...) -> None: ...

class GetTraceResponse(_message.Message):
    __slots__ = ("evaluations", "optima", "population")
    EVALUATIONS_FIELD_NUMBER: _ClassVar[int]
    OPTIMA_FIELD_NUMBER: _ClassVar[int]
    POPULATION_FIELD_NUMBER: _ClassVar[int]
    evaluations: _containers.RepeatedScalarFieldContainer[int]
    optima: _containers.RepeatedScalarFieldContainer[int]
    population: _containers.RepeatedScalarFieldContainer[int]
    def __init__(self, evaluations: _Optional[_Iterable[int]] = ..., optima: _Optional[_Iterable[int]] = ..., population: _Optional[_Iterable[int]] = ...) -> None: ...

class GetDiagnosticsRequest(_message.Message):
    __slots__ = ("study", "study_uid")
    STUDY_FIELD_NUMBER: _ClassVar[int]
    STUDY_UID_FIELD_NUMBER: _ClassVar[int]
    study: str
    study_uid: str
    def __init__(self, study: _Optional[str] = ..., study_uid: _Optional[str] = ...) -> None: ...

class GetDiagnosticsResponse(_message.Message):
    __slots__ = ("value_error", "constraint_errors", "remarks")
    VALUE_ERROR_FIELD_NUMBER: _ClassVar[int]
    CONSTRAINT_ERRORS_FIELD_NUMBER: _ClassVar[int]
    REMARKS_FIELD_NUMBER: _ClassVar[int]
    value_error: float
    constraint_errors: _containers.RepeatedScalarFieldContainer[float]
    remarks: _containers.RepeatedScalarFieldContainer[str]
    def __init__(self, value_error: _Optional[float] = ..., constraint_errors: _Optional[_Iterable[float]] = ..., remarks: _Optional[_Iterable[str]] = ...) -> None: ...

class GetProgressRequest(_message.Message):
    __slots__ = ("study", "study_uid")
    STUDY_FIELD_NUMBER: _ClassVar[int]
    STUDY_UID_FIELD_NUMBER: _ClassVar[int]
    study: str
    study_uid: str
    def __init__(self, study: _Optional[str] = ..., study_uid: _Optional[str] = ...) -> None: ...

class GetProgressResponse(_message.Message):
    __slots__ = ("progress",)
    PROGRESS_FIELD_NUMBER: _ClassVar[int]
    progress: Progress
    def __init__(self, progress: _Optional[_Union[Progress, _Mapping]] = ...) -> None: ...

class WatchProgressRequest(_message.Message):
    __slots__ = ("study", "study_uid")
    STUDY_FIELD_NUMBER: _ClassVar[int]
    STUDY_UID_FIELD_NUMBER: _ClassVar[int]
    study: str
    study_uid: str
    def __init__(self, study: _Optional[str] = ..., study_uid: _Optional[str] = ...) -> None: ...

class WatchProgressResponse(_message.Message):
    __slots__ = ("progress",)
    PROGRESS_FIELD_NUMBER: _ClassVar[int]
    progress: Progress
    def __init__(self, progress: _Optional[_Union[Progress, _Mapping]] = ...) -> None: ...

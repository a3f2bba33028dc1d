"""A study's settings as a message. They pass through `Settings.to_dict`, which owns their list."""

import dataclasses
import json
import math
from collections.abc import Mapping, Sequence
from typing import Any

from aega_client.conversion.arrays import unflatten_table
from aega_client.generated import study_service_pb2 as pb
from aega_core import Classic, Memetic
from aega_core.problem.interchangeable import DeclaredSet
from aega_core.problem.variables import Option, variable_from_dict
from aega_core.problem.vectors import format_element_name
from aega_core.study.options import INDEPENDENT_SETTINGS
from aega_core.study.settings import SCALES_KEY, Settings, create_method

_DIRECTIONS = {pb.DIRECTION_MINIMIZE: "minimize", pb.DIRECTION_MAXIMIZE: "maximize"}
_OPTION_FIELDS = {bool: "flag", int: "integer", float: "real", str: "text"}
_LISTS = {"choice": "choices", "ordered": "levels"}


def settings_to_message(settings: Settings) -> pb.Settings:
    """Raises a ValueError for what cannot travel: Python functions, or numbers past 64 bits."""
    fields = settings.to_dict()  # what is not taken out below has the same name in the message
    method, peaks = fields.pop("method"), fields.pop("peaks")
    if type(settings.method) not in (Memetic, Classic):
        raise ValueError(
            f"a server runs no code of yours, so not the method {method['name']!r}: use Optimizer"
        )
    create_method(**method)  # refuses a method that holds functions
    if isinstance(settings.method, Classic):
        operators = method.pop("operators")
        fields["classic_operators"] = operators if settings.method._has_explicit_operators else ""
    try:
        fields |= {"all": {}, "best": {"best_peaks": True}}.get(peaks, {"peak_count": peaks})
        fields |= {
            "variables": [column for entry in fields.pop("space") for column in _convert_variable(entry)],
            "interchangeable": list(map(_set_to_message, settings.interchangeable)),
            "equality_scales": settings.equality_scales,
            "specification": _formulas_to_messages(settings.specification),
            "direction": f"DIRECTION_{settings.direction.upper()}",
            "method": method.pop("name"),
            "method_options": json.dumps(method),
            "start": [number for row in settings.start for number in row],
            "value_formula": settings.value,
            "objectives": [
                pb.Objective(name=n, direction=f"DIRECTION_{d.upper()}")
                for n, d in settings.objectives.items()
            ],
            "residual_count": settings.residuals,
            "residual_formula": settings.residual_formula,
            "constraint_count": settings.constraints,
            "constraints": _formulas_to_messages(settings.named_constraints),
            "measurements": [pb.Measurement(name=n, values=v) for n, v in settings.measurements.items()],
        }
        for key in ("residuals", "value", SCALES_KEY):
            fields.pop(key, None)
        return pb.Settings(**fields)
    except ValueError as error:
        raise ValueError(f"settings: whole numbers must fit 64 bits, and text be Unicode: {error}") from None


def settings_from_message(message: pb.Settings, *, new: bool = False) -> Settings:
    """Raises a ValueError that names the field. `new` is as in `Settings.from_dict`."""
    if message.direction not in _DIRECTIONS and not message.objectives:
        raise ValueError("direction must be DIRECTION_MINIMIZE or DIRECTION_MAXIMIZE")
    for field in ("variables", "constraints", "measurements", "objectives", "specification"):
        _check_unique(field, [entry.name for entry in getattr(message, field)])
    if message.constraints and message.constraint_count not in (0, len(message.constraints)):
        raise ValueError("constraint_count must be 0, or the number of constraints")
    width, best = len(message.variables), "best" if message.best_peaks else "all"
    start = unflatten_table("start", message.start, math.ceil(len(message.start) / max(width, 1)), width)
    given = message.ListFields()
    data = {
        "space": _read_variables(message.variables),
        "direction": _DIRECTIONS.get(message.direction),
        "budget": message.budget,
        **{field.name: _read_field(value) for field, value in given if field.name in INDEPENDENT_SETTINGS},
        "interchangeable": [
            list(entry.vectors) + [list(member.variables) for member in entry.members]
            for entry in message.interchangeable
        ],
        SCALES_KEY: bool(message.equality_scales),
        "peaks": message.peak_count if message.HasField("peak_count") else best,
        "method": {"name": message.method or "memetic", **_read_method_options(message)},
        "constraints": {c.name: c.formula for c in message.constraints} or message.constraint_count,
        "noisy": message.noisy,
        "start": start.tolist() or None,
        "residuals": message.residual_formula or message.residual_count or None,
        "value": message.value_formula or None,
        "measurements": {entry.name: entry.values[:] for entry in message.measurements} or None,
        "derived": dict(message.derived) or None,
    }
    if message.objectives:
        objectives = {entry.name: _DIRECTIONS.get(entry.direction) for entry in message.objectives}
        data |= {"objectives": objectives, "direction": None, "value": None}
    settings = Settings.from_dict(data, new=new)
    return settings if new else dataclasses.replace(settings, equality_scales=dict(message.equality_scales))


def _read_field(value: Any) -> Any:
    """A field's value as JSON data."""
    if isinstance(value, int | float | str):
        return value
    if isinstance(value[0], pb.Constraint):
        return {entry.name: entry.formula for entry in value}
    return list(value)


def _formulas_to_messages(formulas: Mapping[str, str]) -> list[pb.Constraint]:
    return [pb.Constraint(name=name, formula=formula) for name, formula in formulas.items()]


def _set_to_message(declared: DeclaredSet) -> pb.InterchangeableSet:
    return pb.InterchangeableSet(
        vectors=[entry for entry in declared if isinstance(entry, str)],
        members=[pb.InterchangeableMember(variables=entry) for entry in declared if isinstance(entry, tuple)],
    )


def _check_unique(field: str, names: list[str], key: str = "name") -> None:
    seen: set[str] = set()
    for index, name in enumerate(names):
        if name in seen:
            raise ValueError(f"{field}[{index}].{key} is taken by an earlier one")
        seen.add(name)


def _read_method_options(message: pb.Settings) -> dict[str, Any]:
    try:
        options = json.loads(message.method_options or "{}")
    except ValueError, RecursionError:
        options = None
    if not isinstance(options, dict) or "name" in options:
        raise ValueError("method_options must be a JSON object of the method's parameters")
    return options | ({"operators": message.classic_operators} if message.classic_operators else {})


def _convert_variable(data: dict[str, Any]) -> list[pb.Variable]:
    """One message per column."""
    size = data.pop("size", None)
    name, kind, when = data.pop("name"), data.pop("type"), data.pop("when", {})
    domain: Any = {"values": options_to_messages(data[_LISTS[kind]])} if kind in _LISTS else data
    conditions = [pb.Condition(variable=on, options=options_to_messages(at)) for on, at in when.items()]
    if size is None:
        return [pb.Variable(name=name, when=conditions, **{kind: domain})]
    names = (format_element_name(name, index) for index in range(size))
    return [pb.Variable(name=element, vector=name, when=conditions, **{kind: domain}) for element in names]


def _read_variables(messages: Sequence[pb.Variable]) -> list[dict[str, Any]]:
    """The declared variables, with the columns of each vector joined."""
    declared: list[dict[str, Any]] = []
    for index, message in enumerate(messages):
        data = _variable_from_message(index, message)
        if not message.vector:
            declared.append(data)
            continue
        data |= {"name": message.vector, "size": 0}
        if not index or messages[index - 1].vector != message.vector:
            declared.append(data)
        vector = declared[-1]
        expected_name = format_element_name(message.vector, vector["size"])
        if message.name != expected_name or data | {"size": vector["size"]} != vector:
            raise ValueError(
                f"variables[{index}] must be named {expected_name}, and be defined like the other elements"
            )
        vector["size"] += 1
    _check_unique("variables", [entry["name"] for entry in declared])
    return declared


def _variable_from_message(index: int, message: pb.Variable) -> dict[str, Any]:
    try:
        if (kind := message.WhichOneof("domain")) is None:
            raise ValueError("one of real, integer, ordered and choice must be set")
        domain = getattr(message, kind)
        data: dict[str, Any] = {"name": message.name, "type": kind}
        if kind in _LISTS:
            data[_LISTS[kind]] = options_from_messages(domain.values)
        else:
            data |= {"low": 0, "high": 0} | {field.name: value for field, value in domain.ListFields()}
        if message.when:
            _check_unique("when", [condition.variable for condition in message.when], "variable")
            data["when"] = {c.variable: options_from_messages(c.options) for c in message.when}
        variable_from_dict(data)  # here, where an error can say which
        return data
    except ValueError as error:
        raise ValueError(f"variables[{index}]: {error}") from None


def options_to_messages(options: list[Any]) -> list[pb.ChoiceValue]:
    fields = [next((f for kind, f in _OPTION_FIELDS.items() if isinstance(o, kind)), None) for o in options]
    return [pb.ChoiceValue(**{field: o} if field else {}) for field, o in zip(fields, options, strict=True)]


def options_from_messages(messages: Any) -> list[Option]:
    return [getattr(one, field) if (field := one.WhichOneof("value")) else None for one in messages]

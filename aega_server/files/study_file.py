"""The study file: what to search, and what evaluates a point."""

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

from aega_client.program import Objective, Program
from aega_client.program.fingerprint import Fingerprint
from aega_core.estimates.tolerances import Scatter, parse_scatter
from aega_core.methods.protocol import Method
from aega_core.problem.space import Space
from aega_core.study.current_run import CurrentRun, set_current_run
from aega_core.study.options import SETTINGS
from aega_core.study.settings import Settings, create_method
from aega_server.files.decoding import FileError, normalize_text
from aega_server.files.study_outputs import check_names, read_measurements, read_outputs
from aega_server.files.study_variables import read_variable
from aega_server.files.toml_table import BOOLEAN, TEXT, Expected, TomlTable

_SEARCH_KEYS = {
    "direction": Expected(str, '"minimize" or "maximize"'),
    "budget": Expected(int | float, "a number of evaluations, such as 2000"),
    "variables": Expected(dict, "a [variables] table with lines such as x = { low = 0, high = 1 }"),
    **{
        name: Expected(entry.file_types, entry.expected, entry.item_types) for name, entry in SETTINGS.items()
    },
}
_SIMULATOR_KEYS = {
    "command": Expected(list, 'a list of words in quotes, such as ["./simulator", "{x}"]', str | list),
    "objective": Expected(str, 'a Python function, such as "model.py:simulate"'),
    "timeout": Expected(int | float, "a number of seconds"),
    "stdin": TEXT,
    "templates": Expected(dict, 'a table such as { "input.dat" = "input.template" }', str),
    "files": Expected(list, 'a list such as ["mesh.dat"]', str),
    "output": TEXT,
    "pattern": TEXT,
    "outputs": Expected(dict, 'an [outputs] table with lines such as mass = "Total mass:"'),
    "exit_statuses": Expected(list, "a list such as [0, 1]", int),
    "failure_pattern": Expected(str | dict, "a pattern in quotes, or a table with file and pattern"),
    "decimal_comma": BOOLEAN,
    "spice_suffixes": BOOLEAN,
    "persistent": BOOLEAN,
    "cases": Expected(dict, "a [cases] table with lines such as cold = { temperature = -40 }", dict),
    "keep": Expected(str, 'a folder, such as "runs"'),
}
_SCATTER = Expected(dict, 'a [scatter] table with lines such as width = 0.05 or R1 = "1%"')
_KEYS = {"name": TEXT, "scatter": _SCATTER, **_SEARCH_KEYS, **_SIMULATOR_KEYS}
_SHARED_KEYS = {("method", "name"), ("templates", "output"), ("failure_pattern", "pattern")}
_CASE_INSENSITIVE_KEYS = ("direction", "peaks")  # the settings in whose text letter case does not matter


@dataclass(frozen=True)
class StudyFile:
    """A checked study file. Its simulator is only looked for when it is opened."""

    name: str
    settings: Settings
    simulator_options: dict[str, Any]
    source: TomlTable
    scatter: Scatter = field(default_factory=dict)

    @classmethod
    def read(cls, path: Path) -> Self:
        """Read the file, or raise a ValueError that names it, the key and the fix."""
        root = TomlTable.read(path)
        _refuse_misplaced_keys(root)
        is_tradeoff = "objectives" in map(normalize_text, root.entries)
        entries = root.validate_entries(_KEYS, required=("direction", "budget", "variables")[is_tradeoff:])
        simulator = {key: value for key, value in entries.items() if key in _SIMULATOR_KEYS}
        settings = _read_settings(root, {key: value for key, value in entries.items() if key in _SEARCH_KEYS})
        if outputs := simulator.pop("outputs", None):
            taken = [
                *settings.space.names,
                *settings.space.vectors,
                *settings.measurements,
                *settings.derived,
            ]
            simulator["outputs"] = read_outputs(root.get_subtable("outputs", outputs), taken)
            try:
                check_names(settings, simulator["outputs"])
            except ValueError as error:
                raise _locate_error(root, error) from None
        if "objective" in simulator and (
            extra := sorted(simulator.keys() - {"objective", "timeout", "cases"})
        ):
            raise root.create_error(extra[0], f"{extra[0]} does not go with objective: remove one of them")
        try:
            parse_scatter(settings.space, scatter := entries.get("scatter", {}))
        except ValueError as error:
            raise root.create_error("scatter", error) from None
        return cls(entries.get("name", path.stem), settings, simulator, root, scatter)

    def fingerprint(self, simulator: Program | Objective) -> Fingerprint:
        """That of the file's simulator, without this file itself, which a copied directory may hold."""
        return {
            part: digest for part, digest in simulator.fingerprint().items() if part != self.source.path.name
        }

    def open_simulator(self, settings: Settings) -> Program | Objective:
        """The file's command or objective, ready for the points of a study with these settings."""
        try:
            return open_simulator(self.simulator_options, settings, self.source.path.parent)
        except ValueError as error:
            named = (word for word in re.findall(r"\w+", str(error)) if word in self.simulator_options)
            raise self.source.create_error(next(named, "command"), error) from None


def open_simulator(options: dict[str, Any], settings: Settings, folder: Path = Path()) -> Program | Objective:
    """Build a simulator from a study file's keys and check it against the study, without spending a run."""
    options, cases = {**options, "folder": folder}, len(options.get("cases") or [None])
    if options.get("cases") and not (settings.value or settings.residuals):
        raise ValueError('cases make a vector of each output, so add a formula such as value = "max(value)"')
    if not settings.residual_formula and settings.residuals % cases:
        raise ValueError(f"cases: residuals counts those of all cases, so it must be a multiple of {cases}")
    simulator: Program | Objective
    if "objective" in options:
        simulator = Objective(options.pop("objective"), settings=settings, **options)
    elif "command" in options:
        simulator = Program(**options, **_get_program_arguments(settings, cases))
    else:
        raise ValueError(
            'command is missing: add command = ["./simulator", "{x}"] or objective = "model.py:f"'
        )
    try:
        with set_current_run(CurrentRun(settings, settings.space.low, 0, is_control=True)):
            simulator.check(_get_example_point(settings.space))
    except BaseException:
        simulator.close()
        raise
    return simulator


def _get_program_arguments(settings: Settings, cases: int) -> dict[str, Any]:
    """The arguments of `Program` that follow from the study."""
    plain = ("residuals" if settings.residuals else "value",)
    return {
        "needs": settings.formulas.outputs if settings.formulas else plain,
        "constraints": 0 if settings.named_constraints else settings.constraints,
        "residuals": 0 if settings.residual_formula else settings.residuals // cases,
    }


def _get_example_point(space: Space) -> dict[str, Any]:
    return space.to_params(space.low[None])[0]


def _read_settings(root: TomlTable, search: dict[str, Any]) -> Settings:
    variables = root.get_subtable("variables", search.pop("variables"))
    if not variables.entries:
        raise root.create_error(
            "variables", "variables is empty: add a line such as x = { low = 0, high = 1 }"
        )
    space = {name: read_variable(variables, name) for name in variables.entries}
    search |= {key: _normalize_keyword(search[key]) for key in _CASE_INSENSITIVE_KEYS if key in search}
    if "objectives" in search:
        search["objectives"] = {name: _normalize_keyword(goal) for name, goal in search["objectives"].items()}
    search["method"] = _read_method(root, search.get("method", "memetic"))
    if "measurements" in search:
        named = search["constraints"] if isinstance(search.get("constraints"), dict) else {}
        formulas = " ; ".join(
            map(
                str,
                [
                    search.get("value", ""),
                    search.get("residuals", ""),
                    *named.values(),
                    *search.get("derived", {}).values(),
                    *search.get("specification", {}).values(),
                ],
            )
        )
        search["measurements"] = read_measurements(root, search["measurements"], formulas)
    try:
        return Settings.from_arguments(space, **search)
    except ValueError as error:
        raise _locate_error(root, error) from None


def _locate_error(root: TomlTable, error: ValueError) -> FileError:
    """The core's error, at the line of the key that it starts with."""
    first, second, *_ = [*re.findall(r"[\w-]+", str(error)), "", ""]
    if first in ("constraint", "variable"):
        return root.create_error((f"{first}s", second), error)
    if first == "derived":
        return root.create_error((first, second), error)
    return root.create_error(first if first in _KEYS else None, error)


def _normalize_keyword(value: Any) -> Any:
    return normalize_text(value) if isinstance(value, str) else value


def _refuse_misplaced_keys(root: TomlTable) -> None:
    """In TOML, a key that is added at the end of the file belongs to the last table."""
    for name, entries in root.entries.items():
        entries = (
            entries[-1]
            if normalize_text(name) == "start" and isinstance(entries, list) and entries
            else entries
        )
        for key in entries if isinstance(entries, dict) else ():
            if key in _KEYS and not _belongs_to_table(root, normalize_text(name), key, entries):
                raise root.get_subtable(name, entries).create_error(
                    key, f"{key} is not its key: move it above [{name}]"
                )


def _belongs_to_table(root: TomlTable, table: str, key: str, entries: dict[str, Any]) -> bool:
    """Whether an entry with the name of a setting is meant for this table."""
    entry = entries[key]
    if isinstance(entry, dict) or table not in _KEYS or (table, key) in _SHARED_KEYS:
        return True
    if table in ("start", "scatter"):
        return key in root.entries.get("variables", entries)
    if table == "objectives":
        return key != "direction" and _normalize_keyword(entry) in ("minimize", "maximize")
    if table == "derived":
        return isinstance(entry, str) and key not in ("value", "residuals", "direction", "objective")
    if table in ("constraints", "specification"):
        return isinstance(entry, str) and bool(re.search("[<>=≤≥]", entry))
    if table == "outputs" and key in ("value", "residuals") and isinstance(entry, str):
        names_output = set(re.findall(r"\w+", entry)) & (entries.keys() - {key})
        return not names_output or bool(re.search(r"[\\:=]", entry))  # or else it is a formula
    return False


def _read_method(root: TomlTable, described: str | dict[str, Any]) -> Method:
    table = root.get_subtable("method", {"name": described} if isinstance(described, str) else described)
    name = next(
        (_normalize_keyword(value) for key, value in table.entries.items() if normalize_text(key) == "name"),
        None,
    )
    if name not in ("memetic", "classic"):
        key = "method" if isinstance(described, str) else "method.name"
        raise root.create_error("method", f'{key} must be "memetic" or "classic", not {name!r}')
    known = dict.fromkeys(create_method(name).to_dict(), Expected(object, "a setting"))
    try:
        return create_method(**{**table.validate_entries({"name": TEXT, **known}), "name": name})
    except FileError:
        raise
    except ValueError as error:
        raise table.create_error(str(error).split()[0], error) from None

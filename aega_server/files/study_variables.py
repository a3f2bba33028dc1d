"""The `[variables]` of a study file."""

from aega_core.problem.variables import Variable, variable_from_dict
from aega_server.files.decoding import normalize_text
from aega_server.files.toml_table import BOOLEAN, NUMBER, Expected, TomlTable

_KEYS = {
    "low": NUMBER,
    "high": NUMBER,
    "log": BOOLEAN,
    "periodic": BOOLEAN,
    "step": NUMBER,
    "resolution": NUMBER,
    "type": Expected(str, '"real", "integer", "ordered" or "choice"'),
    "choices": Expected(list, 'a list such as ["steel", "brass"]'),
    "levels": Expected(list, "a list such as [100, 120, 150]"),
    "size": NUMBER,
    "when": Expected(dict, 'a table such as { fin = ["pin"] }'),
}
# Per type, the keys that it requires and those that it allows.
_KEYS_OF_TYPE = {
    "real": (("low", "high"), ("log", "periodic", "step", "resolution", "when")),
    "integer": (("low", "high"), ("log", "step", "resolution", "when")),
    "ordered": (("levels",), ("when",)),
    "choice": (("choices",), ("when",)),
}


def read_variable(variables: TomlTable, name: str) -> Variable:
    """One entry, or a FileError."""
    if not isinstance(variables.entries[name], dict):
        raise variables.create_error(name, f"{name} must be a table: write {name} = {{ low = 0, high = 1 }}")
    table = variables.get_subtable(name, variables.entries[name])
    entries = table.validate_entries(_KEYS)
    usual = "choice" if "choices" in entries else "ordered" if "levels" in entries else "real"
    kind = normalize_text(entries.pop("type", usual))
    if kind not in _KEYS_OF_TYPE:
        raise table.create_error("type", f"type must be {_KEYS['type'].description}, not {kind!r}")
    required, allowed = _KEYS_OF_TYPE[kind]
    for key in entries:
        if key not in (*required, *allowed, "size"):
            fix = "use a real with step = 1" if (kind, key) == ("integer", "periodic") else "remove it"
            raise table.create_error(key, f"{key} does not go with type {kind}: {fix}")
    table.validate_entries(_KEYS, required)
    try:
        return variable_from_dict({"type": kind, **entries})
    except ValueError as error:
        raise table.create_error(None, error) from None

"""`aega init`."""

import json
import os
import re
import shlex
from pathlib import Path

import click

from aega_server.cli.source import FILE
from aega_server.cli.terminal import print_message

_TEMPLATE_MARK = re.compile(r"(?i)[._-](template|tmpl|tpl)(?=\.|$)")
_STUDY_TEMPLATE = """\
direction = "minimize"  # or "maximize"
budget = 100  # how many runs to spend; you can raise it later
command = {command}
{templates}# timeout = 3600  # seconds, for a program that may hang

# By default, the value is the last line that the program prints. Or make it a formula:
# value = "2 * mass"

[variables]
# Set each range. There are also type = "integer", step = 0.5, levels = [10, 12, 15], choices = ["a", "b"].
{variables}

[outputs]
# Each is the number after a pattern, or a cell of the table below it.
# mass = "Total mass:"
# stress = {{ file = "results.dat", pattern = "STRESSES", column = 2, row = 1 }}

[constraints]
# strong = "stress <= 250"
"""


@click.command()
@click.argument("templates", nargs=-1, type=FILE, metavar="[TEMPLATE]...")
@click.option(
    "--command",
    "commands",
    multiple=True,
    metavar="TEXT",
    help='How you run the program, such as "ccx beam". Repeat it for several commands in turn.',
)
@click.option(
    "--output",
    type=click.Path(dir_okay=False, path_type=Path),
    default="study.toml",
    help="The study file to write. The study takes its name.",
)
def init(templates: tuple[Path, ...], commands: tuple[str, ...], output: Path) -> None:
    """Write a study file to start from.

    A TEMPLATE is an input file of your program, with {name} in place of each number to search.
    """
    from aega_client.program.placeholders import find_placeholders
    from aega_server.files.decoding import read_text

    if output.exists():
        raise ValueError(f"{output} exists already: name another file with --output")
    formats, sizes = dict[str, str](), dict[str, int]()
    for text in [*map(read_text, templates), *commands]:
        for name, index, format_spec in find_placeholders(text):
            formats[name] = formats.get(name) or format_spec
            if index is not None:
                sizes[name] = max(sizes.get(name, 0), index + 1)
    if templates and not formats:
        raise ValueError(
            f"{templates[0]} has no placeholder: write {{name}} in place of each number to search"
        )
    inputs = {_TEMPLATE_MARK.sub("", path.name): os.path.relpath(path, output.parent) for path in templates}
    if len(inputs) < len(templates):
        raise ValueError("two templates have the same name: give one, and add the other to the study file")
    steps = [_split_command(command) for command in commands] or [
        ["./simulator", *(inputs or ["{x}", "{y}"])]
    ]
    variables = formats or {"x": "", "y": ""}
    pairs = ", ".join(f"{_format_toml(name)} = {_format_toml(path)}" for name, path in inputs.items())
    text = _STUDY_TEMPLATE.format(
        command=_format_toml(steps if len(steps) > 1 else steps[0]),
        templates=f"templates = {{ {pairs} }}  # the file to write = its template\n" if inputs else "",
        variables="\n".join(
            _format_variable(name, spec, sizes.get(name)) for name, spec in variables.items()
        ),
    )
    output.write_text(text, encoding="utf-8")
    print_message(f"Wrote {output}, with the variables {', '.join(variables)}.")
    todo = "their ranges" if commands else "the command, their ranges"
    print_message(
        f"Set {todo} and what to read from the program, then try it: aega check {shlex.quote(str(output))}"
    )


def _split_command(command: str) -> list[str]:
    """Return the command as a list of words, wrapped in a shell if it redirects or pipes."""
    try:
        words = shlex.split(command)
    except ValueError as error:
        raise ValueError(f"--command {command}: {str(error).lower()}") from None
    if not words:
        raise ValueError("--command is empty")
    unquoted = re.sub(r"""'[^']*'|"[^"]*"|\{[^{}]*\}""", "", command)
    return ["sh", "-c", command] if re.search(r"[<>|&;$*]|^\w+=", unquoted) else words


def _format_variable(name: str, format_spec: str, size: int | None) -> str:
    kinds = {"d": 'low = 0, high = 10, type = "integer"', "s": 'choices = ["a", "b"]'}
    keys = kinds.get(format_spec[-1:], "low = 0, high = 1") + (f", size = {size}" if size else "")
    return f"{name if name.isascii() else _format_toml(name)} = {{ {keys} }}"


def _format_toml(value: object) -> str:
    return json.dumps(value, ensure_ascii=False)

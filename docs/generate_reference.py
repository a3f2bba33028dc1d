"""Write docs/reference.md from the public docstrings. With --check, only report whether it is current."""

import functools
import importlib
import inspect
import re
import sys
import textwrap
from annotationlib import Format
from pathlib import Path

import click

DOCS = Path(__file__).parent
PAGE = DOCS / "reference.md"
# Each module's `__all__` is public.
MODULES = [
    "aega_core",
    "aega_core.estimates",
    "aega_core.optuna",
    "aega_core.gest",
    "aega_core.methods",
    "aega_client",
    "aega_client.program",
    "aega_server.web",
]
# Classes that users meet without importing them, by the public module that they are listed under.
RELATED_CLASSES = {
    "aega_core": [
        "aega_core.study.settings.Options",
        "aega_core.results.optima.Optima",
        "aega_core.study.history.History",
    ]
}
SECTION_HEADER = re.compile(r"^(Args|Attributes|Returns|Yields|Raises):\n", re.MULTILINE)
LIST_ENTRY = re.compile(r"^(\*{0,2}\w+(?:, \w+)*):\s", re.MULTILINE)
MAX_LINE_LENGTH = 110


@functools.cache
def read_documented_names():
    """Every identifier in the manual's code. A method that the manual never names is internal."""
    pages = [DOCS.parent / "README.md", *(page for page in DOCS.glob("*.md") if page != PAGE)]
    text = "\n".join(page.read_text(encoding="utf-8") for page in pages if page.name != "architecture.md")
    code = re.findall(r"```python.*?```|`[^`\n]+`", text, re.DOTALL)
    return set(re.findall(r"\w+", " ".join(code)))


def escape_markdown(text):
    """Escape the characters that Markdown would interpret, outside code spans."""
    return re.sub(r"`[^`]*`|[*<\[]", lambda match: match[0] if len(match[0]) > 1 else f"\\{match[0]}", text)


def format_docstring(docstring):
    """Convert a Google-style docstring to Markdown, without its doctests."""
    text = re.sub(r"^>>> .*?(\n\n|\Z)", "", inspect.cleandoc(docstring), flags=re.MULTILINE | re.DOTALL)
    summary, *sections = SECTION_HEADER.split(text)
    blocks = [escape_markdown(summary.strip())]
    for header, body in zip(sections[::2], sections[1::2], strict=True):
        body, *epilogue = re.split(r"\n\n(?=\S)", body, maxsplit=1)
        prose, *entries = (" ".join(part.split()) for part in LIST_ENTRY.split(textwrap.dedent(body)))
        items = [
            f"- `{name}`: {escape_markdown(description)}"
            for name, description in zip(entries[::2], entries[1::2], strict=True)
        ]
        blocks += [
            f"**{header}:** {escape_markdown(prose)}".strip(),
            "\n".join(items),
            *(escape_markdown(part.strip()) for part in epilogue),
        ]
    return "\n\n".join(filter(None, blocks))


def format_signature(name, function):
    """The call with its defaults. Annotations are left out, since the docstring describes the arguments."""
    signature = inspect.signature(function, annotation_format=Format.STRING)
    parameters = [
        parameter.replace(annotation=parameter.empty)
        for parameter in signature.parameters.values()
        if parameter.name != "self"
    ]
    call = f"{name}{inspect.Signature(parameters)}"
    call = re.sub(r"<(?:function (\w+) at \w+|factory)>", lambda match: match[1] or "...", call)
    return f"```text\n{textwrap.fill(call, MAX_LINE_LENGTH, subsequent_indent='    ')}\n```"


def format_members(cls):
    for name, member in vars(cls).items():
        is_property = isinstance(member, property | functools.cached_property)
        is_method = inspect.isfunction(member) or isinstance(member, classmethod | staticmethod)
        if (
            (is_property or is_method)
            and member.__doc__
            and name[0] != "_"
            and name in read_documented_names()
        ):
            yield f"#### `{cls.__name__}.{name}`"
            if is_method:
                yield format_signature(name, getattr(cls, name))
            yield format_docstring(member.__doc__)


def format_object(name, public_object, has_signature=True):
    yield f"### `{name}`"
    is_class = inspect.isclass(public_object)
    # Exceptions, enumerations and protocols have constructors from the standard library.
    has_constructor = (
        is_class and "__init__" in vars(public_object) and not vars(public_object).get("_is_protocol")
    )
    if has_signature and (has_constructor or not is_class):
        yield format_signature(name, public_object)
    if not public_object.__doc__:
        raise click.ClickException(f"{name} is public, and has no docstring")
    yield format_docstring(public_object.__doc__)
    if is_class:
        yield from format_members(public_object)


def generate_page():
    blocks = [
        "# Reference",
        "The public Python names. `python docs/generate_reference.py` writes this page from docstrings.",
    ]
    for module_name in MODULES:
        module = importlib.import_module(module_name)
        blocks += [f"## `{module_name}`", format_docstring(module.__doc__)]
        for name in module.__all__:
            blocks += format_object(name, getattr(module, name))
        for path in RELATED_CLASSES.get(module_name, ()):
            owner, _, name = path.rpartition(".")
            blocks += format_object(name, getattr(importlib.import_module(owner), name), has_signature=False)
    return "\n\n".join(blocks) + "\n"


@click.command(help=__doc__)
@click.option("--check", is_flag=True)
@click.option("--output", type=click.Path(path_type=Path), default=PAGE, help="Another path for the page.")
def main(check, output):
    page = generate_page()
    if not check:
        output.write_text(page, encoding="utf-8")
    elif not output.exists() or output.read_text(encoding="utf-8") != page:
        sys.exit(f"{output} is out of date: run python docs/generate_reference.py")


if __name__ == "__main__":
    main()

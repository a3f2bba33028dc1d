import importlib.util
from pathlib import Path

import pytest
from click.testing import CliRunner


@pytest.fixture(scope="module")
def generator():
    path = Path(__file__).parents[2] / "docs/generate_reference.py"
    spec = importlib.util.spec_from_file_location("generate_reference", path)
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def test_a_docstring_becomes_markdown_without_its_doctest(generator):
    docstring = """Computes 2 * x[0].

    >>> f(1)
    2

    Args:
        low, high: the bounds,
            as in `a * b`: both count.

    Returns:
        The sum.
    """
    assert generator.format_docstring(docstring) == (
        "Computes 2 \\* x\\[0].\n\n**Args:**\n\n- `low, high`: the bounds, as in `a * b`: both count.\n\n"
        "**Returns:** The sum."
    )


def test_check_accepts_a_fresh_page_and_rejects_an_edited_one(generator, tmp_path):
    page = tmp_path / "reference.md"

    def get_exit_code(*flags):
        return CliRunner().invoke(generator.main, ["--output", str(page), *flags]).exit_code

    assert [get_exit_code("--check"), get_exit_code(), get_exit_code("--check")] == [1, 0, 0]
    text = page.read_text(encoding="utf-8")
    assert "find_optima(f, space, *, direction=None, budget," in text
    assert " at 0x" not in text
    page.write_text(text.replace("budget", "cost"), encoding="utf-8")
    assert get_exit_code("--check") == 1

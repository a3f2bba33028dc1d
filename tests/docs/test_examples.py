import csv
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[2]
MANUAL = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
ALL_PAGES = [*MANUAL, ROOT / "examples/README.md", *sorted(ROOT.glob("clients/*/README.md"))]
TUTORIAL = ROOT / "docs/tutorial.md"


def get_relative_path(page):
    return str(page.relative_to(ROOT))


def read_prose(page):
    return re.sub(r"```.*?```", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)


def list_anchors(page):
    headings = re.findall(r"^#+ (.*)", read_prose(page), flags=re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def run_page(page, directory):
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    return subprocess.run(
        [sys.executable, Path(__file__).with_name("run_page.py"), page],
        cwd=directory,
        env={key: value for key, value in os.environ.items() if not key.startswith("AEGA_")} | {"PATH": path},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )


@pytest.mark.parametrize("page", [page for page in MANUAL if page != TUTORIAL], ids=get_relative_path)
def test_the_examples_run(page, tmp_path):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    result = run_page(page, tmp_path)
    assert result.returncode == 0, result.stdout[-5000:]


@pytest.mark.needs_program("ccx", package="calculix-ccx")
def test_the_tutorial_ends_with_the_choice_that_it_describes(tmp_path):
    test_the_examples_run(TUTORIAL, tmp_path)
    rows = csv.DictReader((tmp_path / "optima.csv").read_text(encoding="utf-8-sig").splitlines())
    standing, flat = sorted(rows, key=lambda row: float(row["width"]))
    assert float(standing["value"]) == pytest.approx(float(flat["value"]), rel=0.02)
    assert float(flat["sag"]) / float(standing["sag"]) == pytest.approx(6, rel=0.1)
    assert float(flat["height"]) < 4


@pytest.mark.parametrize("page", ALL_PAGES, ids=get_relative_path)
def test_the_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", read_prose(page)):
        target = page.parent / path if path else page
        assert target.exists()
        assert not anchor or anchor in list_anchors(target), f"{path}#{anchor}"


def test_the_readme_lists_every_page():
    readme, *pages = MANUAL
    assert [page for page in pages if f"]({get_relative_path(page)})" not in read_prose(readme)] == []


@pytest.mark.parametrize(
    "block",
    [
        "python\n1 / 0",
        "python\n>>> 1\n2",
        "python norun\nif",
        "sh\nfalse\ntrue",
        "bash\ntrue",
        "sh nrun\ntrue",
    ],
)
def test_a_broken_example_is_noticed(block, tmp_path):
    page = tmp_path / "page.md"
    page.write_text(f"```text file=a.txt\n```\n```sh\ntest -f a.txt\n```\n```{block}\n```\n")
    result = run_page(page, tmp_path)
    assert result.returncode == 1
    assert "--- page.md:6" in result.stdout

import ast
import importlib.metadata
import itertools
import json
import os
import re
import shutil
import subprocess
import sys
import sysconfig
import tomllib
import venv
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[2]
PACKAGES = ["aega_core", "aega_server", "clients/python/aega_client"]
PIP = [sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check"]
STUDY = """
name = "bowl"
direction = "minimize"
budget = 20
objective = "model.py:bowl"
variables.x = { low = -1, high = 1 }
"""


def run_command(*command, cwd=None):
    env = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    result = subprocess.run(command, cwd=cwd, env=env, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    return result.stdout


def install_package(source, directory):
    """Build a wheel and install it in a new environment, which borrows our libraries but not the checkout."""
    run_command(*PIP, "wheel", "--no-deps", "--no-build-isolation", "--wheel-dir", directory, source)
    venv.create(directory / "venv", symlinks=True)
    [site] = directory.glob("venv/lib/python*/site-packages")
    run_command(
        *PIP,
        "--python",
        directory / "venv/bin/python",
        "install",
        "--no-deps",
        "--no-compile",
        *directory.glob("*.whl"),
    )
    (site / "libraries.pth").write_text(sysconfig.get_path("purelib"))
    return directory / "venv/bin"


@pytest.mark.needs_program("nec2c", package="nec2c")
@pytest.mark.parametrize("source", [ROOT, f"git+{ROOT.as_uri()}"], ids=["wheel", "git URL"])
def test_the_installed_package_runs_outside_the_checkout(source, tmp_path):
    if source != ROOT and not (ROOT / ".git").exists():
        pytest.skip("this is not a git clone")
    scripts = install_package(source, tmp_path)
    (tmp_path / "study.toml").write_text(STUDY)
    (tmp_path / "model.py").write_text("def bowl(params):\n    return params['x'] ** 2\n")
    aega, study = scripts / "aega", ["bowl", "--store", "studies.db"]

    module_path = run_command(
        scripts / "python", "-c", "import aega_client; print(aega_client.__file__)", cwd=tmp_path
    )
    run_command(aega, "run", "study.toml", "--store", "studies.db", cwd=tmp_path)
    run_command(aega, "report", *study, "--output", "report.html", cwd=tmp_path)

    assert module_path.startswith(str(tmp_path))
    assert json.loads(run_command(aega, "optima", *study, "--format", "json", cwd=tmp_path))[0]["value"] < 0.1
    assert "bowl" in (tmp_path / "report.html").read_text(encoding="utf-8")

    shutil.copytree(ROOT / "examples/dipole", tmp_path / "dipole")
    run_command(aega, "run", "dipole/dipole.toml", "--store", "studies.db", "--workers", "8", cwd=tmp_path)
    optima = json.loads(run_command(aega, "optima", "dipole", *study[1:], "--format", "json", cwd=tmp_path))
    # The best match is the half-wave resonance, a little short of a quarter wavelength per arm.
    assert optima[0]["params"]["half_length"] == pytest.approx(0.24, abs=0.01)
    assert len(optima) >= 2


def test_the_core_loads_no_grpc_and_no_extra():
    loaded = run_command(sys.executable, "-c", "import sys, aega_core; print(*sys.modules)").split()
    assert not {"grpc", "google.protobuf", "plotly", "distributed", "gest_api", "optuna", "rich"} & set(
        loaded
    )


def test_every_library_that_the_package_imports_is_declared():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    requirements = itertools.chain(project["dependencies"], *project["optional-dependencies"].values())
    declared = {normalize_name(re.match(r"[\w.-]+", requirement)[0]) for requirement in requirements}
    sources = [path for package in PACKAGES for path in (ROOT / package).rglob("*.py")]
    nodes = [node for path in sources for node in ast.walk(ast.parse(path.read_bytes()))]
    modules = {alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names}
    modules |= {node.module for node in nodes if isinstance(node, ast.ImportFrom) and not node.level}
    libraries = {module.partition(".")[0] for module in modules} - sys.stdlib_module_names
    distributions = importlib.metadata.packages_distributions()
    undeclared = [
        library
        for library in sorted(libraries - {Path(package).name for package in PACKAGES})
        if declared.isdisjoint(map(normalize_name, distributions.get(library, ())))
    ]
    assert undeclared == []


def normalize_name(distribution):
    return distribution.lower().replace("_", "-")

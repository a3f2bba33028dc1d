"""One row per cause of failure, from real crashes."""

import subprocess
from pathlib import Path

import pytest

from aega_core.results.failure_causes import normalize_cause, summarize_reason

CPP = r"""
#include <stdexcept>
#include <string>
#include <vector>
int main(int, char** arguments) {
  int n = std::stoi(arguments[1]);
  if (n % 4 == 0) throw std::runtime_error("the mesh is too coarse");
  if (n % 4 == 1) throw std::runtime_error("diverged at step " + std::to_string(7 * n));
  if (n % 4 == 2) throw std::bad_alloc();
  return std::vector<int>(1).at(n);
}
"""
FORTRAN = """
program simulator
  integer n, unit; real stress(1); character(9) text
  call get_command_argument(1, text); read (text, *) n
  call solve(20)
contains
  recursive subroutine solve(depth)
    integer depth
    if (depth > 0) call solve(depth - 1)
    if (mod(n, 3) == 0) open (newunit=unit, file='mesh.dat', status='old')
    if (mod(n, 3) == 1) stress(n + 1) = 0
    error stop 'negative jacobian'
  end subroutine
end program
"""
NGSPICE = r"""
case $(($1 % 3)) in
    0) line="X$1 a 0 amplifier";;
    1) line="R$1 a 0 {load}";;
    2) line="V$1$1 a 0 2";;
esac
printf 'title\nV0 a 0 1\n%s\n.op\n.end\n' "$line" > deck.cir; ngspice -b deck.cir
"""
ON_STDOUT = 'echo " *ERROR: $(test $(($1 % 2)) = 0 && echo singular matrix || echo bad element $1)"; exit 201'


def needs(program, package):
    return pytest.mark.needs_program(program, package=package)


@pytest.mark.parametrize(
    ("file", "source", "build", "causes"),
    [
        pytest.param(
            "sim.cc",
            CPP,
            "g++ sim.cc -o sim",
            ["too coarse", "diverged at step", "bad_alloc", "out_of_range"],
            marks=needs("g++", "g++"),
        ),
        pytest.param(
            "sim.f90",
            FORTRAN,
            "gfortran -g -fcheck=bounds sim.f90 -o sim",
            ["Cannot open file 'mesh.dat'", "above upper bound", "negative jacobian"],
            marks=needs("gfortran", "gfortran"),
        ),
        pytest.param(
            "sim",
            "#!/bin/sh" + NGSPICE,
            "chmod +x sim",
            ["unknown subckt", "Undefined parameter [load]", "too small"],
            marks=needs("ngspice", "ngspice"),
        ),
        ("sim", "#!/bin/sh\n" + ON_STDOUT, "chmod +x sim", ["singular matrix", "bad element"]),
    ],
    ids=["C++", "gfortran", "ngspice", "standard output"],
)
def test_each_cause_of_a_crash_has_one_row(aega, study_file, file, source, build, causes):
    Path(file).write_text(source)
    subprocess.run(build.split(), check=True)
    path = study_file(
        options='command = ["./sim", "{x}"]\nkeep = "runs"', x='low = 1, high = 12, type = "integer"'
    )

    result = aega("run", path, "--give-up-after", 0, "--workers", 2, status=1)

    rows = [line for line in result.stdout.splitlines() if line.startswith("Failed: ")]
    assert len(rows) == len(causes) == result.stderr.count("(repeats are only counted)")
    for cause in causes:
        assert [row.split()[1] for row in rows if cause in row] == [str(12 // len(causes))]


@pytest.mark.parametrize(
    ("first", "second", "is_same"),
    [
        ("diverged at step 7", "diverged at step 1234", True),
        ("the program reported 'residual -1.5D+03'", "the program reported 'residual NaN'", True),
        ("OSError: no /tmp/run-ab_c/work/mesh.dat", "OSError: no /tmp/run-xyz/work/mesh.dat", True),
        ("OSError: no /tmp/work/mesh.dat", "OSError: no /tmp/work/loads.dat", False),
        ("the program exited with status 3", "the program exited with status 4", False),
        ("KeyError: 1 (model.py, line 3)", "KeyError: 2 (model.py, line 3)", True),
        ("KeyError: 1 (model.py, line 3)", "KeyError: 1 (model.py, line 9)", False),
        (
            "crash\nstandard error:\nstep 1, error 0.5\nout of memory",
            "crash\nstandard error:\nout of memory",
            True,
        ),
        ("crash\nError: no mesh\nThe run failed", "crash\nError: no licence\nThe run failed", False),
    ],
)
def test_numbers_and_directories_do_not_make_a_cause(first, second, is_same):
    assert (normalize_cause(summarize_reason(first)) == normalize_cause(summarize_reason(second))) == is_same

"""Each example, as a user runs it, against an answer that is independent of the search and the parsers."""

import itertools
import json
import re
import runpy
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner
from scipy.ndimage import minimum_filter
from scipy.optimize import curve_fit, minimize, minimize_scalar
from scipy.spatial.distance import pdist

from aega_core.estimates import peak_widths
from aega_server.cli import main
from aega_server.files.study_file import StudyFile
from aega_server.store.studies import Studies

pytestmark = pytest.mark.slow

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.fixture
def run_example(tmp_path):
    def run(example, budget, seed=None):
        directory = shutil.copytree((EXAMPLES / example).parent, tmp_path / f"seed-{seed}")
        study = directory / Path(example).name
        if seed is not None:
            study.write_text(re.sub(r"seed = \d+", f"seed = {seed}", study.read_text()))
        assert StudyFile.read(study).settings.budget == budget
        for command in (["run", str(study)], ["optima", study.stem, "--format", "json"]):
            result = CliRunner().invoke(main, [*command, "--store", str(directory / "studies.db")])
            assert result.exit_code == 0, result.output
        return json.loads(result.stdout)

    return run


def get_points(optima):
    return np.array(sorted(tuple(np.hstack(list(optimum["params"].values()))) for optimum in optima))


def compute_reflection(impedance):
    return abs((impedance - 50) / (impedance + 50))


@pytest.mark.needs_program("nec2c", package="nec2c")
@pytest.mark.parametrize("seed", range(1, 6))
def test_the_dipole_has_four_resonances(run_example, tmp_path, seed):
    deck = (EXAMPLES / "dipole/dipole.nec").read_text()

    def run_nec2c(half_length):
        (tmp_path / "deck").write_text(deck.replace("{half_length}", f"{half_length:.6f}"))
        subprocess.run(["nec2c", "-i", "deck", "-o", "out"], cwd=tmp_path, check=True)
        cells = re.search(r"\(WATTS\)\n(.*)", (tmp_path / "out").read_text())[1].split()
        return compute_reflection(complex(float(cells[6]), float(cells[7])))

    # A thin dipole resonates a little short of each odd number of quarter waves, and the wave is 1 m long.
    expected = [minimize_scalar(run_nec2c, bounds=(odd / 4 - 0.04, odd / 4)) for odd in (1, 3, 5, 7)]

    optima = run_example("dipole/dipole.toml", 100, seed)

    assert list(get_points(optima)[:, 0]) == pytest.approx([minimum.x for minimum in expected], abs=0.002)
    assert [optimum["value"] for optimum in optima] == pytest.approx(
        [minimum.fun for minimum in expected], abs=0.005
    )


@pytest.mark.needs_program("ccx", package="calculix-ccx")
def test_the_lightest_cantilever_lies_flat_or_stands_up(run_example, tmp_path):
    length, modulus, density = 200, 210_000, 7.85e-9
    hertz_per_mm = 1.8751**2 / (2 * np.pi * length**2) * np.sqrt(modulus / (12 * density))  # Euler-Bernoulli
    thin, thick = 80 / hertz_per_mm, 200 / hertz_per_mm

    optima = run_example("cantilever/beam.toml", 120)

    assert get_points(optima) == pytest.approx(np.array([[thin, thick], [thick, thin]]), rel=0.01)
    for optimum in optima:
        width, height = optimum["params"].values()
        assert optimum["value"] == pytest.approx(1e6 * density * length * thin * thick, rel=0.01)
        assert optimum["outputs"]["sag"] == pytest.approx(
            40 * length**3 / (modulus * width * height**3), rel=0.01
        )
        assert optimum["outputs"]["f1"] >= 80 and optimum["outputs"]["f2"] >= 200
        # The mass is proportional to each frequency, and half of the parts miss each limit.
        mass = optimum["value"]
        assert optimum["prices"] == pytest.approx(
            {"first_mode": mass / 80, "second_mode": mass / 200}, rel=0.02
        )
        assert optimum["yield"] == pytest.approx(0.25, abs=0.02)
    with Studies(tmp_path / "seed-None/studies.db") as studies:
        widths = peak_widths(studies.study("beam"), tolerance=0.05 * mass)
    assert widths.high / widths.low == pytest.approx(np.full((2, 2), 1.05), abs=0.005)


@pytest.mark.needs_program("ccx", package="calculix-ccx")
def test_the_flat_and_the_upright_cantilever_reach_the_same_front(run_example):
    optima = run_example("cantilever/tradeoff.toml", 200)

    kinds = {(o["family"], o["params"]["width"] > o["params"]["height"]) for o in optima}
    assert len(kinds) == len({family for family, _ in kinds}) == len({is_flat for _, is_flat in kinds}) == 2
    for family, _ in kinds:
        sides = np.sort(get_points(o for o in optima if o["family"] == family))
        assert sides[:, 0] == pytest.approx(3.83, rel=0.01)  # by beam theory, for 80 Hz
        assert np.diff([5.75, *np.sort(sides[:, 1]), 20]).max() < 1.5


def test_absorption_and_elimination_are_interchangeable(run_example):
    hours, level = np.loadtxt(EXAMPLES / "absorption/blood.csv", delimiter=",", skiprows=1).T

    def compute_bateman(t, rise, fall, volume):
        return 320 * rise / (volume * (rise - fall)) * (np.exp(-fall * t) - np.exp(-rise * t))

    optima = sorted(run_example("absorption/absorption.toml", 200), key=lambda o: o["params"]["volume"])

    for optimum, guess in zip(optima, [(0.1, 1, 3), (1, 0.1, 30)], strict=True):
        fitted, covariance = curve_fit(compute_bateman, hours, level, guess)
        assert list(optimum["params"].values()) == pytest.approx(fitted, rel=1e-3)
        assert list(optimum["standard_errors"].values()) == pytest.approx(
            covariance.diagonal() ** 0.5, rel=0.01
        )
        assert optimum["as_good_as_best"]


@pytest.mark.needs_program("ccx", package="calculix-ccx")
def test_the_hot_case_sizes_the_tube(run_example):
    sags = np.array([100 / 215_000, 85 / 165_000]) * 400**3 / 3 * 64 / (np.pi * (1 - (23 / 25) ** 4))
    diameter = sags[1] ** 0.25

    (best,) = run_example("tube/tube.toml", 50)

    assert list(best["params"].values()) == pytest.approx([diameter, diameter / 25], rel=0.01)
    assert best["outputs"]["sag"] == pytest.approx(sags / sags[1], rel=1e-3)


def analyze_truss(areas):
    """Return the mass of each row of areas, and whether it is feasible, by the direct stiffness method."""
    joints = 360.0 * np.array([(2, 1), (2, 0), (1, 1), (1, 0), (0, 1), (0, 0)])
    starts, ends = np.transpose(
        [(4, 2), (2, 0), (5, 3), (3, 1), (2, 3), (0, 1), (4, 3), (5, 2), (2, 1), (3, 0)]
    )
    spans, strains = joints[ends] - joints[starts], np.zeros((10, 6, 2))
    lengths = np.hypot(*spans.T)
    strains[range(10), ends] = spans / lengths[:, None] ** 2
    strains[range(10), starts] = -strains[range(10), ends]
    strains = strains[:, :4].reshape(10, 8)
    stiffness = np.einsum("nb,bi,bj->nij", 1e4 * areas * lengths, strains, strains)
    displacements = np.linalg.inv(stiffness) @ np.tile([0, 50, 0, -150], 2)
    usage = np.hstack([abs(1e4 * displacements @ strains.T) / 25, abs(displacements[:, 1::2]) / 2])
    return 0.1 * areas @ lengths, usage.max(axis=1) <= 1 + 1e-5


@pytest.mark.needs_program("ccx", package="calculix-ccx")
def test_the_truss_reaches_its_published_mass(run_example):
    [mass], [is_feasible] = analyze_truss(get_points(run_example("truss/truss.toml", 500)[:1]))

    assert is_feasible and mass == pytest.approx(4676.92, rel=1e-3)


@pytest.mark.needs_program("ccx", package="calculix-ccx")
def test_no_neighbour_in_the_catalogue_gives_a_lighter_truss(run_example):
    sections = np.array(
        StudyFile.read(EXAMPLES / "truss/sections.toml").settings.space.variables["a1"].levels
    )
    best = run_example("truss/sections.toml", 500)[0]
    indices = np.searchsorted(sections, get_points([best])) + list(itertools.product([-1, 0, 1], repeat=10))

    masses, is_feasible = analyze_truss(sections[indices.clip(0, len(sections) - 1)])

    assert best["value"] == pytest.approx(masses[is_feasible].min(), rel=5e-3)
    assert "stiffness" in best["at_limit"]


@pytest.mark.needs_program("ngspice", package="ngspice")
def test_four_networks_match_the_antenna(run_example):
    variables = StudyFile.read(EXAMPLES / "matching/matching.toml").settings.space.variables
    s, units = 2j * np.pi * 14.2e6, {"coil": "nH", "capacitor": "pF"}
    antenna, expected = 25 + 1 / (s * 280e-12), []
    for series, shunt, position in itertools.product(units, units, ("transmitter", "antenna")):
        names = f"series_{units[series]}", f"shunt_{units[shunt]}"
        parts = np.meshgrid(*(variables[name].levels for name in names), indexing="ij")
        a, b = (
            s * p * 1e-9 if "nH" in name else 1e12 / (s * p) for name, p in zip(names, parts, strict=True)
        )
        table = compute_reflection(
            a + 1 / (1 / antenna + 1 / b) if position == "antenna" else 1 / (1 / (antenna + a) + 1 / b)
        )
        for at in zip(*np.nonzero(table == minimum_filter(table, 3, mode="nearest")), strict=True):
            sizes = {name: part[at] for name, part in zip(names, parts, strict=True)}
            expected.append((table[at], {"series": series, "shunt": shunt, "shunt_at": position, **sizes}))
    expected = sorted(entry for entry in expected if entry[0] <= min(expected)[0] + 0.2)

    optima = run_example("matching/matching.toml", 300)

    assert len(optima) == len(expected) == 4
    for optimum, (value, params) in zip(optima, expected, strict=True):
        assert params.items() <= optimum["params"].items()
        assert optimum["value"] == pytest.approx(value, rel=1e-5)


def test_pentane_has_eleven_conformers(run_example):
    pytest.importorskip("rdkit", reason="needs the Python package rdkit")
    conformer = runpy.run_path(str(EXAMPLES / "pentane/pentane.py"))["evaluate_conformer"]
    angles = np.arange(-180.0, 180, 10)
    table = np.array([[conformer(first, second)["energy"] for second in angles] for first in angles])
    minima = angles[np.argwhere(table == minimum_filter(table, 3, mode="wrap"))]
    expected = np.array(
        [minimize(lambda x: conformer(*x)["energy"], minimum, method="Nelder-Mead").x for minimum in minima]
    )

    found = get_points(run_example("pentane/pentane.toml", 800))

    degrees_apart = np.abs((found[:, None] - expected + 180) % 360 - 180).max(axis=2)
    assert len(found) == len(expected) == 11
    assert degrees_apart.min(axis=0).max() < 1


def test_the_coating_has_many_alternatives(run_example):
    def compute_deviation(thickness):
        """Rouard's recursion over the Fresnel coefficients, from the glass outwards."""
        indices, wavelengths = [1, 2.3, 1.45, 2.3, 1.45, 1.52], np.linspace(450, 650, 21)
        fresnel = [(outer - inner) / (outer + inner) for outer, inner in itertools.pairwise(indices)]
        amplitude = fresnel[-1]
        for layer in reversed(range(4)):
            delayed = amplitude * np.exp(-4j * np.pi * indices[layer + 1] * thickness[layer] / wavelengths)
            amplitude = (fresnel[layer] + delayed) / (1 + fresnel[layer] * delayed)
        return np.sqrt(np.mean((100 * abs(amplitude) ** 2 - 30) ** 2))

    optima = [optimum for optimum in run_example("coating/coating.toml", 1000) if optimum["converged"]]

    assert len(optima) >= 6 and optima[0]["value"] < 1.3
    assert pdist(get_points(optima)).min() > 2
    for optimum in optima:
        thickness = optimum["params"]["thickness"]
        assert optimum["value"] == pytest.approx(compute_deviation(thickness))
        polished = minimize(compute_deviation, thickness, bounds=[(10, 200)] * 4)
        assert optimum["value"] == pytest.approx(polished.fun, abs=0.02)


def test_the_wind_farm_lists_only_different_layouts(run_example):
    compute_loss = runpy.run_path(str(EXAMPLES / "windfarm/windfarm.py"))["compute_loss"]

    optima = run_example("windfarm/windfarm.toml", 800)

    layouts = [np.transpose([optimum["params"]["x"], optimum["params"]["y"]]) for optimum in optima]
    assert len(layouts) >= 3 and min(pdist(layout).min() for layout in layouts) > 2 - 1e-3
    for first, second in itertools.combinations(layouts, 2):
        assert min(abs(first - renumbered).max() for renumbered in itertools.permutations(second)) > 0.1
    bounds = [(0, 6)] * 4 + [(0, 4)] * 4
    polished = minimize(lambda v: compute_loss(v[:4], v[4:])["loss"], layouts[0].T.ravel(), bounds=bounds)
    assert optima[0]["value"] == pytest.approx(polished.fun, rel=0.01)

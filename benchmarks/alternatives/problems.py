"""Coatings, a wind farm, a linkage, a robot arm, an inverter and an antenna array."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

_CONSTRAINT_TOLERANCE = 1e-6


@dataclass(frozen=True)
class DesignProblem:
    """`simulate` returns residuals, or else the value followed by constraints that hold at 0 and below.

    Attributes:
        tolerance: a reported point counts if a polish improves it by less than this fraction.
        canonicalize: where exact solutions exist, maps all copies of one to the same vector.
        members: groups of variables that may be permuted.
    """

    bounds: list
    simulate: Callable
    budget: int
    is_least_squares: bool = True
    tolerance: float = 1e-2
    canonicalize: Callable | None = None
    members: tuple = ()
    is_periodic: bool = False

    def compute_value(self, x):
        """The value to minimise, or inf if `x` is infeasible."""
        outputs = self.simulate(np.asarray(x, float))
        if self.is_least_squares:
            return float(outputs @ outputs)
        return float(outputs[0]) if max(outputs[1:], default=0) <= _CONSTRAINT_TOLERANCE else np.inf

    def map_from_cube(self, u):
        """Convert unit-cube coordinates to the problem's units."""
        low, high = np.transpose(self.bounds)
        return low + (high - low) * (u % 1 if self.is_periodic else np.clip(u, 0, 1))


def create_coating(layer_count, target_percent, budget):
    """Thicknesses in nm of alternating layers on glass, for a reflectance across the visible range."""
    wavelengths = np.linspace(420, 680, 27)

    def simulate(thicknesses):
        admittance = np.full(len(wavelengths), 1.52 + 0j)
        for layer in reversed(range(layer_count)):
            index = (1.46, 2.35)[layer % 2]
            phase = 2 * np.pi * index * thicknesses[layer] / wavelengths
            cosine, sine = np.cos(phase), 1j * np.sin(phase)
            admittance = (admittance * cosine + index * sine) / (cosine + admittance / index * sine)
        return 100 * np.abs((1 - admittance) / (1 + admittance)) ** 2 - target_percent

    return DesignProblem([(0, 200)] * layer_count, simulate, budget)


def create_wind_farm():
    """Six turbines, two rotor diameters apart, that lose the least power to Gaussian wakes."""
    rose = np.array([3, 2, 3, 4, 6, 7, 10, 12, 6, 4, 4, 8, 21, 5, 3, 2])
    rotations, count = np.exp(2j * np.pi * np.arange(len(rose)) / len(rose)), 6

    def simulate(x):
        positions = x[::2] + 1j * x[1::2]
        gaps = positions[:, None] - positions
        rotated = gaps * rotations[:, None, None]
        width = 0.0325 * np.abs(rotated.real) + 8**-0.5
        deficit = (1 - np.sqrt(1 - 0.8 / (8 * width**2))) * np.exp(-0.5 * (rotated.imag / width) ** 2)
        deficit *= (1 + np.tanh(4 * rotated.real - 2)) / 2 * (1 - np.eye(count))
        power = np.maximum(1 - np.sqrt((deficit**2).sum(2) + 1e-12), 0) ** 3
        loss = 100 * (1 - rose @ power.mean(1) / rose.sum())
        return np.r_[loss, 2 - np.abs(gaps[np.triu_indices(count, 1)])]

    members = tuple((2 * turbine, 2 * turbine + 1) for turbine in range(count))
    return DesignProblem([(0, 9), (0, 7)] * count, simulate, 2000, False, 2e-3, members=members)


def create_linkage():
    """A crank-rocker whose coupler point follows a D-shaped path at equal steps of the crank."""
    turns = np.exp(2j * np.pi * np.arange(12) / 12)
    path = 1.4 * turns.real + 0.6j * np.maximum(turns.imag, 0)

    def simulate(parameters):
        crank, ground, tilt, start, coupler, rocker, along, across, x, y = parameters
        pin = crank * np.exp(1j * start) * turns
        diagonal = ground - pin
        cosine = (coupler**2 + np.abs(diagonal) ** 2 - rocker**2) / (2 * coupler * np.abs(diagonal))
        # The joint yields where a rigid one would jam.
        bar = diagonal / np.abs(diagonal) * np.exp(1j * np.arccos(np.tanh(cosine + cosine**3 / 3)))
        errors = (pin + bar * (along + 1j * across)) * np.exp(1j * tilt) + x + 1j * y - path
        return np.r_[errors.real, errors.imag]

    return DesignProblem([(0.2, 1.5), (2, 5), *[(-4, 4)] * 2, *[(1, 5)] * 2, *[(-4, 4)] * 4], simulate, 2000)


def create_robot_arm():
    """Every set of six joint angles that reaches one position and attitude."""
    links = (0.3, 1, 0, 1.5, 0, 0), np.radians((90, 1, 90, 1, 90, 1)), (0, 0, 0.2, 0, 0, 0)

    def compute_pose(angles):
        frame = np.eye(4)
        for angle, length, twist, offset in zip(angles, *links, strict=True):
            c, s, u, v = np.cos(angle), np.sin(angle), np.cos(twist), np.sin(twist)
            rows = [c, -s * u, s * v, length * c], [s, c * u, -c * v, length * s], [0, v, u, offset]
            frame = frame @ [*rows, [0, 0, 0, 1]]
        return frame[:3].ravel()

    target = compute_pose((0.6, 1.7, -1.3, -2.2, 0.9, 0.4))
    return DesignProblem(
        [(-np.pi, np.pi)] * 6,
        lambda angles: compute_pose(angles) - target,
        500,
        canonicalize=lambda angles: np.r_[np.cos(angles), np.sin(angles)],
        is_periodic=True,
    )


def create_inverter():
    """Seven switching angles of a cascaded inverter that give the fundamental and cancel six harmonics."""
    orders, targets = np.array([1, 5, 7, 11, 13, 17, 19]), np.r_[3.5, np.zeros(6)]
    return DesignProblem(
        [(0, np.pi)] * 7,
        lambda angles: (np.cos(np.outer(orders, angles)).sum(1) - targets) / np.sqrt(orders),
        1000,
        canonicalize=np.sort,
        members=tuple((index,) for index in range(7)),
    )


def create_antenna_array():
    """Ten gaps of a sparse symmetric array, in wavelengths, for low sidelobes. It is told as one value."""
    sines = np.linspace(0.05, 1, 240)

    def simulate(gaps):
        pattern = np.cos(2 * np.pi * np.outer(sines, np.cumsum(gaps) - gaps[0] / 2)).mean(1)
        return np.array([2.5 * np.log10(np.mean(pattern**8))])

    return DesignProblem([(0.8, 1.6)] * 10, simulate, 2000, False, 2e-3)


PROBLEMS = {
    "antireflection": create_coating(8, 0, 1500),
    "splitter": create_coating(6, 50, 600),
    "farm": create_wind_farm(),
    "linkage": create_linkage(),
    "arm": create_robot_arm(),
    "harmonics": create_inverter(),
    "array": create_antenna_array(),
}

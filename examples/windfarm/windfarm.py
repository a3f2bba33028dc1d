"""The power that turbines lose in each other's wakes, with a Gaussian wake that widens linearly."""

import numpy as np

# The direction that the wind blows towards, in degrees from the x axis, and its share of the energy.
WIND_ROSE = {0: 0.22, 30: 0.18, 60: 0.1, 100: 0.07, 140: 0.08, 200: 0.12, 250: 0.08, 310: 0.15}
THRUST_COEFFICIENT, WAKE_GROWTH, INITIAL_WIDTH = 0.8, 0.05, 0.4


def compute_loss(x, y):
    """Return the lost power in percent, for turbines at these coordinates in rotor diameters."""
    positions = np.array(x) + 1j * np.array(y)
    # Shape (directions, turbines, upstream turbines). The real part is the distance downwind.
    offsets = np.exp(-1j * np.radians(list(WIND_ROSE)))[:, None, None] * (positions[:, None] - positions)
    width = INITIAL_WIDTH + WAKE_GROWTH * np.abs(offsets.real)
    centre_deficit = 1 - np.sqrt(1 - THRUST_COEFFICIENT / (8 * width**2))
    deficit = (offsets.real > 0) * centre_deficit * np.exp(-((offsets.imag / width) ** 2) / 2)
    power = (1 - np.linalg.norm(deficit, axis=2)) ** 3
    return {"loss": 100 * (1 - np.dot(list(WIND_ROSE.values()), power.mean(axis=1)))}

"""The reflectance of a stack of thin films on glass, at normal incidence, by characteristic matrices."""

import numpy as np

WAVELENGTHS = np.linspace(450, 650, 21)  # nm
FILM_INDICES = (2.3, 1.45)  # titania and silica in turn, from the air inwards
GLASS_INDEX = 1.52


def compute_reflectance(thickness):
    """Return the reflectance in percent at each wavelength, for layers of these thicknesses in nm."""
    electric, magnetic = np.ones(len(WAVELENGTHS)), GLASS_INDEX
    for layer in reversed(range(len(thickness))):
        index = FILM_INDICES[layer % 2]
        phase = 2 * np.pi * index * thickness[layer] / WAVELENGTHS
        cosine, sine = np.cos(phase), 1j * np.sin(phase)
        electric, magnetic = (
            cosine * electric + sine / index * magnetic,
            sine * index * electric + cosine * magnetic,
        )
    return {"reflectance": 100 * np.abs((electric - magnetic) / (electric + magnetic)) ** 2}

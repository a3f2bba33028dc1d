"""A complex output or measurement `z` is stored and sent as two real ones, `z.real` and `z.imag`."""

import contextlib
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from aega_core.arrays import fill_masked

_SUFFIXES = (".real", ".imag")


def split_complex(named: Any) -> Iterator[tuple[Any, Any]]:
    """The items of a dict or a frame, with two for each complex one."""
    for name, given in named.items():
        numbers = None
        if not isinstance(given, float | str):
            with contextlib.suppress(TypeError, ValueError):  # whoever reads it says what is wrong
                numbers = np.asarray(fill_masked(given))
        if numbers is not None and numbers.dtype.kind == "c":
            numbers = np.where(np.isnan(numbers), complex(np.nan, np.nan), numbers)
            yield from zip(
                (f"{name}{suffix}" for suffix in _SUFFIXES), (numbers.real, numbers.imag), strict=True
            )
        else:
            yield name, given


def join_complex(named: Mapping[str, Any], name: str) -> Any:
    """The entry of this name, or else the complex one whose parts are there, or else None."""
    if name in named:
        return named[name]
    real, imaginary = (named.get(name + suffix) for suffix in _SUFFIXES)
    if real is None or imaginary is None or np.shape(real) != np.shape(imaginary):
        return None
    return np.asarray(real) + 1j * np.asarray(imaginary)


def get_joined_names(names: Iterable[str]) -> set[str]:
    """The names as a formula may use them."""
    return {form for name in names for form in (name, *(name.removesuffix(end) for end in _SUFFIXES))}

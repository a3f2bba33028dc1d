"""Tests a study's formulas against the symmetry that `interchangeable` declares."""

import numpy as np

from aega_core.problem.formulas.study import Formulas
from aega_core.problem.space import Space

_SAMPLE_SIZE = 24
# Sums in another order differ by rounding, which stays below this fraction of their magnitude.
_RELATIVE_TOLERANCE = 1e-9
# Stands for every output in a formula that cannot be evaluated without a run.
_PLACEHOLDER_OUTPUT = 1.2345


def check_known_symmetry(formulas: Formulas, space: Space) -> None:
    """Raise a ValueError if a formula over variables alone changes when members are permuted."""
    if not space.symmetry or (known := formulas.known) is None:
        return
    rng = np.random.default_rng(0)
    u = known.repaired(space.geometry.snapped(rng.random((_SAMPLE_SIZE, space.dimensions))))
    u = u[known.is_feasible_unit(u)]
    permuted = space.geometry.symmetry.permute_randomly(u, rng)
    advice = "Change the formula, or remove the set"
    for point in space.from_unit(permuted[~known.is_feasible_unit(permuted)]):
        name = known.get_violated_names(point)[0]
        raise ValueError(
            f"interchangeable is contradicted by the constraint {name} "
            f"({dict(formulas.source.constraints)[name]}), which depends on the members' order. {advice}"
        )
    before, after = known.fitness(u), known.fitness(permuted)
    if before is not None and after is not None and not _are_close(before, after):
        raise ValueError(
            f"interchangeable is contradicted by the value ({formulas.source.value}), "
            f"which depends on the order of the members. {advice}"
        )


def find_asymmetry_remarks(formulas: Formulas, space: Space) -> list[str]:
    """A remark if the formulas change under a permutation while the outputs stay the same."""
    if not space.symmetry:
        return []
    rng = np.random.default_rng(0)
    x = space.from_unit(rng.random((_SAMPLE_SIZE, space.dimensions)))
    outputs = dict.fromkeys(formulas.outputs, _PLACEHOLDER_OUTPUT)
    uses_outputs = np.array(
        [not constraint.known for constraint in formulas.constraints.values()], dtype=bool
    )
    for pair in zip(x, space.symmetry.permute_randomly(x, rng), strict=True):
        summaries = []
        for point in pair:
            if (outcome := formulas.evaluate_run(point, outputs)).reason:
                break
            constraints = (
                np.zeros(0) if outcome.constraints is None else np.abs(outcome.constraints[uses_outputs])
            )
            objectives = formulas.evaluate_objectives(point, outputs)
            summaries.append((np.array([outcome.value, *objectives]), np.sort(constraints)))
        else:
            for label, first, second in zip(("value", "constraints"), *summaries, strict=True):
                if not _are_close(first, second):
                    return [
                        f"The order of the interchangeable members changes the formula for the {label}. "
                        "Unless the outputs make up for that, remove `interchangeable`: it hides optima."
                    ]
    return []


def _are_close(first: np.ndarray, second: np.ndarray) -> bool:
    magnitude = np.abs(first[np.isfinite(first)]).max(initial=0.0)
    return bool(np.allclose(first, second, rtol=0, atol=_RELATIVE_TOLERANCE * magnitude))

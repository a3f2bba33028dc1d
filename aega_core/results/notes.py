"""What a list of optima says beside its numbers, in words that a terminal and a page share."""

from collections.abc import Sequence

from aega_core.results.optimum import MeasuredErrors, Optimum

# The fields of `Optimum` that list names, with their labels in a note.
NOTE_LABELS = {"at_limit": "at limit", "on_bound": "on bound", "flat": "flat"}

_MAX_NAMED_COUNT, _MAX_PRICED_COUNT = 6, 3
_REVISE = "To keep the runs, use --revise or `revised`."


def group_flat_optima(optima: Sequence[Optimum]) -> list[list[int]]:
    """The indices of the optima, with those on one curve or plateau together where the first one stands."""
    groups: dict[int, list[int]] = {}
    for index, optimum in enumerate(optima):
        groups.setdefault(optimum.flat_group or -1 - index, []).append(index)
    return list(groups.values())


def format_note(optimum: Optimum) -> str:
    """Such as "at limit: stress; on bound: width"."""
    state = "infeasible" if not optimum.feasible else "" if optimum.converged else "not converged"
    lists = {label: getattr(optimum, field) for field, label in NOTE_LABELS.items()}
    parts = [state, *(f"{title}: {_abbreviate_names(names)}" for title, names in lists.items() if names)]
    return "; ".join(filter(None, parts))


def build_remarks(optima: Sequence[Optimum]) -> list[str]:
    """A sentence for each curve or plateau, one on the variables on a bound, and the best optima's prices."""
    groups = [group for group in group_flat_optima(optima) if optima[group[0]].flat]
    sentences = [_format_flat_remark(group, optima[group[0]].flat) for group in groups[:_MAX_NAMED_COUNT]]
    if len(groups) > _MAX_NAMED_COUNT:
        sentences.append(f"{len(groups) - _MAX_NAMED_COUNT:,} more groups of optima are flat.")
    if len(tied := [index for index, optimum in enumerate(optima) if optimum.tied_with_best]) > 1:
        sentences.append(f"Optima {_format_ranks(tied)} differ in value by less than the noise can explain.")
    # Where a curve of equal values runs into a bound, nothing better lies beyond.
    held = [[name for name in optimum.on_bound if name not in optimum.flat] for optimum in optima]
    if bounded := list(dict.fromkeys(name for names in held for name in names)):
        indices = [index for index, names in enumerate(held) if names]
        where = f"{'optimum' if len(indices) == 1 else 'optima'} {_format_ranks(indices)}"
        sentences.append(
            f"On a bound: {_abbreviate_names(bounded)} ({where}). A wider range may do better. " + _REVISE
        )
    return sentences + [
        sentence
        for index, optimum in enumerate(optima[:_MAX_PRICED_COUNT])
        if (sentence := _format_price_remark(index, optimum))
    ]


def _format_price_remark(index: int, optimum: Optimum) -> str:
    gains = [f"{price:.3g} for {name}" for name, price in optimum.prices.items() if price]
    gains += [
        f"{price:.3g} for the range of {name}"
        for name, price in optimum.bound_prices.items()
        if price and name not in optimum.flat
    ]
    return (
        f"What optimum {index + 1} would gain in value per unit of easing: {_abbreviate_names(gains)}."
        if gains
        else ""
    )


def format_measured_errors(errors: MeasuredErrors) -> str:
    """Such as "value ±0.003, stress ±0.5"; empty if the results have shown no error."""
    named = [("value", errors.value), *errors.constraints.items()]
    return ", ".join(f"{name} ±{error:.2g}" for name, error in named if error)


def _format_flat_remark(indices: list[int], names: list[str]) -> str:
    subject = (
        f"Optima {_format_ranks(indices)} are one answer"
        if indices[1:]
        else f"Optimum {indices[0] + 1} is one of many"
    )
    if len(names) == 1:
        return f"{subject}: {names[0]} can change without changing the value, which does not determine it."
    return (
        f"{subject}: {_abbreviate_names(names)} can change, alone or together, without changing the value, "
        "which does not determine them one by one."
    )


def format_ranges(numbers: Sequence[int]) -> str:
    """Rising numbers in short.

    >>> format_ranges([1, 2, 3, 4, 7])
    '1-4, 7'
    """
    present = set(numbers)
    firsts, lasts = ([number for number in numbers if number + side not in present] for side in (-1, 1))
    return _abbreviate_names([f"{a}-{b}" if b > a else str(a) for a, b in zip(firsts, lasts, strict=True)])


def _format_ranks(indices: list[int]) -> str:
    return format_ranges([index + 1 for index in indices])


def _abbreviate_names(names: list[str]) -> str:
    return ", ".join(names if len(names) <= _MAX_NAMED_COUNT else [*names[: _MAX_NAMED_COUNT - 1], "…"])

"""`python -m benchmarks.estimates`: the tables of docs/measurements/estimates.md."""

import click

from benchmarks.estimates import budget, decisions, flat, generated, page, widths

_MODULES = {"generated": generated, "widths": widths, "flat": flat, "budget": budget, "decisions": decisions}
_PARTS = (*_MODULES, "page")


@click.command()
@click.argument("parts", nargs=-1, type=click.Choice(_PARTS))
@click.option("--seeds", type=click.IntRange(1), default=3, show_default=True, help="Runs per problem.")
@click.option("--first-seed", type=click.IntRange(0), default=0, show_default=True)
def main(parts: tuple[str, ...], seeds: int, first_seed: int) -> None:
    """Check the estimates against known answers, and measure the report. The default is all parts."""
    for part in parts or _PARTS:
        if part == "page":
            page.main()
        else:
            _MODULES[part].main(range(first_seed, first_seed + seeds))
        print()


main()

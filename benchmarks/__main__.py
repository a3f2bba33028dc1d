"""The one command for every benchmark."""

import subprocess
import sys

import click

_GROUPS = (
    "search",
    "alternatives",
    "few_runs",
    "designs",
    "noise",
    "tradeoffs",
    "special_cases",
    "sampler",
    "server",
    "estimates",
    "paper_study",
)


@click.command(context_settings={"ignore_unknown_options": True, "allow_interspersed_args": False})
@click.argument("group", type=click.Choice([*_GROUPS, "all"]), default="search")
@click.argument("arguments", nargs=-1, type=click.UNPROCESSED)
def main(group, arguments):
    """Run a GROUP of benchmarks (default: search). Put --help after a group for its own options."""
    for name in _GROUPS if group == "all" else [group]:
        if code := subprocess.call([sys.executable, "-m", f"benchmarks.{name}", *arguments]):
            sys.exit(code)


if __name__ == "__main__":
    main()

"""Usage: python -m benchmarks.server [rates] [crowd] [million] [residuals] [revision] [largest] [kills]"""

import argparse
import logging
import tempfile
from pathlib import Path

from benchmarks.server import crowd, kills, largest, million, rates, residuals, revision

_BENCHMARKS = {
    "rates": rates,
    "crowd": crowd,
    "million": million,
    "residuals": residuals,
    "revision": revision,
    "largest": largest,
    "kills": kills,
}
_TINY = {
    "rates": {"turns": 1},
    "crowd": {"workers": 4, "rounds": 20, "largest_batch": 100},
    "million": {"evaluations": 2_000, "rounds": 3},
    "residuals": {"stages": (40, 80)},
    "revision": {"run_count": 20},
    "largest": {"variables": 50, "points": 200},
    "kills": {"kills": 4},
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="which to run; all by default")
    parser.add_argument("--directory", default=".", help="on the disk to measure; /tmp may be in memory")
    parser.add_argument("--tiny", action="store_true", help="only to see that they work")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(_BENCHMARKS):
        parser.error(f"there is no benchmark {unknown.pop()}: choose from {', '.join(_BENCHMARKS)}")
    logging.getLogger("aega_client").addHandler(logging.NullHandler())  # outages are the point here
    for name in arguments.names or _BENCHMARKS:
        print(f"\n{name}: {_BENCHMARKS[name].__doc__}", flush=True)
        options = _TINY[name] if arguments.tiny else {}
        with tempfile.TemporaryDirectory(dir=arguments.directory, prefix=".benchmark-") as directory:
            _BENCHMARKS[name].run(Path(directory), **options)


if __name__ == "__main__":
    main()

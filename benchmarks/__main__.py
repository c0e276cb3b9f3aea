"""Runs the benchmarks that are named, or all, and prints a Markdown table for each."""

import argparse
import os
import platform
from importlib import import_module

NAMES = (
    "central",
    "admm",
    "sizes",
    "implicit",
    "filters",
    "lookahead",
    "fleet",
    "footprint",
    "latency",
    "scaling",
)
_ON_REQUEST = ("endless",)  # it takes most of an hour
_VERDICTS = {True: "met", False: "missed", None: ""}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument(
        "names", nargs="*", metavar="NAME", help=f"of {', '.join(NAMES + _ON_REQUEST)}"
    )
    names = parser.parse_args().names or NAMES
    if unknown := [name for name in names if name not in NAMES + _ON_REQUEST]:
        parser.error(f"there is no benchmark {unknown[0]!r}; choose from {', '.join(NAMES)}")
    print(f"Python {platform.python_version()}, {platform.machine()}, {os.cpu_count()} cores")
    for name in names:
        print(f"\n## {name}\n\n| Work | safemesh | Baseline | Outcome | Target | |\n{'|---' * 6}|")
        for row in import_module(f"benchmarks.{name}").rows():
            cells = (row.work, row.safemesh, row.baseline, row.outcome, row.target)
            print(f"| {' | '.join(cells)} | {_VERDICTS[row.met]} |", flush=True)


if __name__ == "__main__":
    main()

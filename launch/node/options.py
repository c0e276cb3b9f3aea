"""A node's command line, read with getopt: argparse would stay in every agent's memory."""

import getopt
from pathlib import Path
from typing import NamedTuple

from safemesh.errors import InputError

USAGE = """\
usage: python -m safemesh.launch.node BUNDLE [--keys FILE] [--state DIR] [--results DIR]

  BUNDLE     the folder that holds bundle.json
  --keys     the key file (default: BUNDLE/keys.json)
  --state    a folder that lasts (default: BUNDLE/state)
  --results  for the coordinator's results (default: BUNDLE/results)"""


class NodeOptions(NamedTuple):
    """The two descriptors come from a local fleet's supervisor."""

    bundle: Path
    keys: Path | None
    state: Path | None
    results: Path | None
    tether_fd: int | None
    listener_fd: int | None


def parse(arguments: list[str]) -> NodeOptions | None:
    """None if they ask for help."""
    paths, descriptors = ("keys", "state", "results"), ("tether-fd", "listener-fd")
    try:
        flags = ["help", *(f"{name}=" for name in (*paths, *descriptors))]
        pairs, folders = getopt.gnu_getopt(arguments, "h", flags)
    except getopt.GetoptError as error:
        raise InputError(f"{error}; see --help") from None
    given = {flag.lstrip("-"): value for flag, value in pairs}
    if given.keys() & {"h", "help"}:
        return None
    if len(folders) != 1:
        raise InputError(f"expected one bundle's folder, found {len(folders)}; see --help")
    keys, state, results = (Path(given[name]) if name in given else None for name in paths)
    tether_fd, listener_fd = (int(given[name]) if name in given else None for name in descriptors)
    return NodeOptions(Path(folders[0]), keys, state, results, tether_fd, listener_fd)

"""What a release promises: its public names, its flags and a few seeded traces.

`python -m support.released FILE` records them, and is run once for each release.
"""

import inspect
import json
import sys
import tempfile
from importlib import import_module
from pathlib import Path

import typer

from safemesh.launch.cli import app

SAMPLES = Path(__file__).parents[1] / "samples" / "format1"
FLEET_ENVS = "safemesh.launch.fleet_env"
RUNS = {
    "explicit": ("reliable", "--learner push --plant worst"),
    "blend": ("reliable", "--learner push --intervention blend"),
    "iterative": ("lossy", "--learner push --consensus iterative"),
    "real time": ("lossy", "--learner push --period 0.1"),
    "local": ("product", "--learner push --plant worst"),
    "none": ("lossy", "--learner push --filter none --plant nominal"),
}


def public_names():
    """Each public callable and attribute, with the parameters of those that have any."""
    found = {}
    for path in ("safemesh", "safemesh.envs", "safemesh.report", FLEET_ENVS):
        module = import_module(path)
        names = getattr(module, "__all__", None) or [n for n in dir(module) if n.endswith("Env")]
        for name in names:
            value = getattr(module, name)
            if path != FLEET_ENVS or value.__module__ == path:
                found[f"{path}:{name}"] = parameters(value)
                found |= {f"{path}:{name}.{m}": given for m, given in _members(value).items()}
    return found


def _members(value):
    owners = [one for one in getattr(value, "__mro__", ()) if one.__module__.startswith("safemesh")]
    names = {name for one in owners for name in (*vars(one), *inspect.get_annotations(one))}
    return {n: parameters(getattr(value, n, None)) for n in sorted(names) if n[0] != "_"}


def parameters(value):
    if not callable(value):
        return []
    try:
        given = inspect.signature(value).parameters.values()
    except ValueError:  # an exception that inherits its constructor
        return []
    return [[p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in given]


def flags():
    """For each command, its arguments and flags, and whether each must be given."""
    commands = typer.main.get_command(app).commands
    return {
        name: {flag: one.required for one in command.params for flag in one.opts}
        for name, command in commands.items()
    }


def trace(run):
    """The reason, the set and the input of each agent in each step of a seeded run."""
    links, options = RUNS[run]
    with tempfile.TemporaryDirectory() as folder:
        network, certificate = Path(folder) / "plant.json", SAMPLES / f"certificate-{links}.json"
        network.write_text(json.dumps(json.loads(certificate.read_text())["network"]))
        words = ["run", network, "--in-process", "--out", folder, "--steps", 25]
        words += ["--certificate", certificate, "--seed", 7]
        app([*map(str, words), *options.split()], standalone_mode=False)
        rows = map(json.loads, (Path(folder) / "trace.jsonl").read_text().splitlines())
        return [[row["reason"], row["set"], *row["applied"]] for row in rows]


if __name__ == "__main__":
    record = {"names": public_names(), "flags": flags(), "traces": {r: trace(r) for r in RUNS}}
    tables = [
        f'"{part}": {{\n'
        + ",\n".join(f" {json.dumps(key)}: {json.dumps(value)}" for key, value in table.items())
        + "\n}"
        for part, table in record.items()
    ]
    Path(sys.argv[1]).write_text("{" + ",\n".join(tables) + "}\n")

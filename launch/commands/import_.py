"""`safemesh import`: make a network file from the matrices in a .mat or .npz file."""

import warnings
from pathlib import Path
from typing import Annotated

import typer

from safemesh.errors import InputError


def import_(
    file: Annotated[Path, typer.Argument(help="A .mat or .npz file with the matrices A and B.")],
    output: Annotated[
        Path, typer.Option("--output", "-o", help="The network file to write: .toml or .json.")
    ],
    partition: Annotated[
        str | None,
        typer.Option(metavar="2,2,2", help="How many consecutive states each agent has."),
    ] = None,
    agent: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=x1,x4", help="One agent and its states, in place of --partition. Repeat."
        ),
    ] = None,
    time: Annotated[
        str | None, typer.Option(metavar="continuous|discrete", help="What kind A and B are.")
    ] = None,
    dt: Annotated[str | None, typer.Option(metavar="SECONDS", help="The sample time.")] = None,
    discretization: Annotated[
        str | None, typer.Option(metavar="zoh|euler", help="For a continuous model.")
    ] = None,
    bound: Annotated[
        list[str] | None,
        typer.Option(metavar="x1=LO:HI", help="The bounds of one state or input. Repeat."),
    ] = None,
    link: Annotated[
        list[str] | None,
        typer.Option(metavar="AGENT,AGENT", help="Let two uncoupled agents talk. Repeat."),
    ] = None,
    use: Annotated[
        list[str] | None,
        typer.Option(metavar="A=VARIABLE", help="Take a value from another variable. Repeat."),
    ] = None,
) -> None:
    """Split a global model from MATLAB or numpy into agents, and write a network file.

    Options override the file's variables of the same name.
    """
    from safemesh.launch.commands.check import describe
    from safemesh.network import importing
    from safemesh.network.file import name_after
    from safemesh.network.network import Network
    from safemesh.network.summary import summarize
    from safemesh.reading import shapes
    from safemesh.reading.tables import by_name
    from safemesh.reading.wording import at, listed

    if output.suffix.lower() in (".mat", ".npz") or output.resolve() == file.resolve():
        raise InputError(
            f"--output: {output} should be a new .toml or .json file, not the matrices"
        )
    with at("--bound"):
        bounds = by_name(_pairs(bound), lambda ends: shapes.interval(ends.split(":")))
    with at("--use"):
        chosen = _pairs(use)
    given = {"time": time, "dt": dt, "discretization": discretization}
    lists = {"partition": _partition(partition, agent), "links": [x.split(",") for x in link or []]}
    with at(str(file)), warnings.catch_warnings(record=True, action="always") as caught:
        roles, unused = importing.assign_roles(importing.read_variables(file), chosen)
        roles |= {role: value for role, value in {**given, **lists}.items() if value}
        document = importing.document_from(roles, unused, bounds)
    network = Network.from_document(document, str(file), name_after(output))
    summary = summarize(network)
    summary["warnings"] += [str(warning.message) for warning in caught or []]
    if unused:
        summary["warnings"].append(f"variables that were not used: {listed(unused)}")
    network.save(output)
    typer.echo(f"{describe(summary)}\n\nWrote {typer.format_filename(output)}")


def _pairs(options: list[str] | None) -> dict[str, str]:
    """Repeated NAME=VALUE options."""
    pairs: dict[str, str] = {}
    for option in options or []:
        name, _, value = (part.strip() for part in option.rpartition("="))
        if not (name and value):
            raise InputError(f"expected NAME=VALUE, found {option!r}")
        if name in pairs:
            raise InputError(f"{name!r} is given twice")
        pairs[name] = value
    return pairs


def _partition(sizes: str | None, agents: list[str] | None) -> object:
    from safemesh.reading.wording import at

    if sizes and agents:
        raise InputError("give --partition or --agent, not both")
    if sizes:
        return sizes.strip("[] ").replace(",", " ").split()
    with at("--agent"):
        return {name: states.split(",") for name, states in _pairs(agents).items()}

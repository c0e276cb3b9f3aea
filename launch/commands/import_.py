"""`safemesh import`: make a network file from the matrices in .mat, .npz or CSV files."""

from pathlib import Path
from typing import Annotated

import typer

from safemesh.errors import InputError


def import_(
    file: Annotated[
        Path, typer.Argument(help="A .mat or .npz file with A and B, or a CSV file for each.")
    ],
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
        str | None, typer.Option(metavar="zoh|euler|exact", help="For a continuous model.")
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
        typer.Option(
            metavar="A=VARIABLE",
            help="Take a value from another variable, a struct's field or a CSV file. Repeat.",
        ),
    ] = None,
    ignore: Annotated[
        list[str] | None, typer.Option(metavar="VARIABLE", help="Leave it out. Repeat.")
    ] = None,
    output_bound: Annotated[
        list[str] | None,
        typer.Option(metavar="y1=LO:HI", help="The bounds of one row of C x + D u. Repeat."),
    ] = None,
    noise: Annotated[
        list[str] | None,
        typer.Option(metavar="x1=LO:HI", help="The noise on one measured state. Repeat."),
    ] = None,
    rate: Annotated[
        list[str] | None,
        typer.Option(metavar="u1=LO:HI", help="How fast one input may change, per second. Repeat."),
    ] = None,
    delay: Annotated[
        str | None,
        typer.Option(metavar="SECONDS|LO:HI", help="From a sample until its input acts."),
    ] = None,
    share: Annotated[
        list[str] | None,
        typer.Option(metavar="PARAMETER", help="It has one value across the network. Repeat."),
    ] = None,
    more: Annotated[
        list[Path] | None,
        typer.Argument(metavar="[FILE]...", help="More files.", show_default=False),
    ] = None,
) -> None:
    """Split a global model from MATLAB, numpy or CSV into agents, and write a network file.

    It reads .mat (v7.3 too), .npz, and CSV files or a folder of them, where A.csv is the variable
    A. It needs A, B, time, dt or Ts, and partition. Options override the file's variables.

    Other variables have the names of the options of Network.from_matrices, with these besides.
    agent_names names the agents. constraint_terms and constraint_max are H and h of H x <= h;
    likewise with input_ before them, or with mixed_ and mixed_constraint_inputs. dA_NAME, dB_NAME
    and dG_NAME are what the parameter NAME adds as it runs from -1 to 1.

    The fields of a lone struct, or of the one that holds A, count as variables. A warning lists
    those left unused. An E is refused until you say --use mass_matrix=E, --use G=E or --ignore E.
    Objects are not read, so save an ss as [A, B, C, D, E, Ts] = dssdata(sys).
    """
    from safemesh.launch.commands.check import describe
    from safemesh.network import importing, roles
    from safemesh.network.file import name_after
    from safemesh.network.network import Network
    from safemesh.network.summary import summarize
    from safemesh.reading.wording import at, collected_doubts, listed

    files = [file, *(more or [])]
    if output.suffix.lower() in (".mat", ".npz", ".csv", ".tsv") or output.resolve() in map(
        Path.resolve, files
    ):
        raise InputError(
            f"--output: {output} should be a new .toml or .json file, not the matrices"
        )
    flags = {"--bound": bound, "--output-bound": output_bound, "--noise": noise, "--rate": rate}
    overrides = {flag: _intervals(flag, options) for flag, options in flags.items()}
    with at("--use"):
        chosen = _pairs(use)
    options = {
        "time": time,
        "dt": dt,
        "discretization": discretization,
        "delay": delay and delay.split(":"),
        "shared_parameters": share,
        "partition": _partition(partition, agent),
        "links": [pair.split(",") for pair in link or []],
    }
    with collected_doubts() as doubts:
        variables = _variables(files)
        with at(str(file)):
            found, unused = roles.assign_roles(variables, chosen, ignore or (), bool(output_bound))
            found = roles.with_options(found, unused, {k: v for k, v in options.items() if v})
            roles.require_roles(found, unused)
            roles.require_nothing_dropped(found, unused)
            document = importing.document_from(found, overrides)
        network = Network.from_document(document, str(file), name_after(output))
    summary = summarize(network)
    summary["warnings"] += doubts
    if unused:
        summary["warnings"].append(f"variables that were not used: {listed(unused)}")
    network.save(output)
    typer.echo(f"{describe(summary)}\n\nWrote {typer.format_filename(output)}")


def _variables(files: list[Path]) -> dict[str, object]:
    from safemesh.reading.values import require_distinct
    from safemesh.reading.variables import read_variables
    from safemesh.reading.wording import at

    variables: dict[str, object] = {}
    for file in files:
        with at(str(file)):
            found = read_variables(file)
            require_distinct([*variables, *found], "variable")
        variables |= found
    return variables


def _intervals(flag: str, options: list[str] | None) -> dict[str, tuple[float, float]]:
    from safemesh.reading import shapes
    from safemesh.reading.tables import by_name
    from safemesh.reading.wording import at

    with at(flag):
        return by_name(
            _pairs(options),
            lambda text: shapes.interval([end.strip() or None for end in text.split(":")]),
        )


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

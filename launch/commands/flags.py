"""The arguments and options that several commands share."""

from pathlib import Path
from typing import Annotated, Any, get_args

import typer

from safemesh import kinds, options


def choice(choices: object, help: str) -> Any:
    """An option that takes one word of a list or a `Literal` type, in any letter case."""
    words = choices if isinstance(choices, list) else get_args(choices)

    def read(value: str | None) -> str | None:
        word = None if value is None else value.strip().lower()
        if word is not None and word not in words:
            raise typer.BadParameter(f"{value!r} is not one of {', '.join(words)}")
        return word

    return typer.Option(metavar="|".join(words), callback=read, help=help)


NetworkFile = Annotated[
    Path, typer.Argument(metavar="NETWORK", help="A network file, in TOML or JSON.")
]
CertificateFile = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="From `safemesh synth`. Without it, the agents find one."),
]
Steps = Annotated[int, typer.Option(metavar="N", help="How many steps to run.")]
Forever = Annotated[bool, typer.Option("--forever", help="Run until it is told to stop.")]
Keep = Annotated[
    int | None,
    typer.Option(
        metavar="STEPS", help="With --forever, the latest steps to keep.  [default: 100000]"
    ),
]
Seed = Annotated[int, typer.Option(metavar="N", help="Fixes every random choice.")]
Sets = Annotated[
    int | None,
    typer.Option(metavar="N", help="How many sets to find for a union.  [default: 10]"),
]
Initial = Annotated[
    str | None,
    typer.Option(
        metavar="STATE",
        help="Where to start: all states as 0.1,0,..., some as m1.position=0.1,..., or a file."
        "  [default: the operating point]",
    ),
]
Filter = Annotated[
    str | None,
    choice(kinds.filter_names(), "The safety filter.  [default: the one that suits the sets]"),
]
Intervention = Annotated[
    str, choice(options.Intervention, "On an unsafe input, switch to the backup or blend with it.")
]
Consensus = Annotated[str, choice(options.Consensus, "How the explicit filter's agents agree.")]
Learner = Annotated[
    str, typer.Option(metavar="random|push|MODULE:NAME", help="Who proposes the inputs.")
]
Plant = Annotated[
    str,
    typer.Option(
        metavar="random|nominal|worst|exact|MODULE:NAME|FMU",
        help="A simulated plant, your own, or MODEL.fmu[:TABLE].",
    ),
]
Equipment = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="Put each agent on its own sensors and actuators."),
]
Period = Annotated[
    float | None,
    typer.Option(metavar="SECONDS", help="Move on the clock. Without it the plant waits for all."),
]
Deadline = Annotated[
    float,
    typer.Option(metavar="SHARE", help="The share of a period after which the watchdog acts."),
]
Patience = Annotated[
    float, typer.Option(metavar="SECONDS", help="How long to wait for a silent process.")
]
Faults = Annotated[Path | None, typer.Option(metavar="FILE", help="Faults to inject.")]
InProcess = Annotated[
    bool, typer.Option("--in-process", help="Run the agents in the seeded simulator.")
]
Metrics = Annotated[
    str | None,
    typer.Option(
        metavar="[HOST:]PORT", help="Serve Prometheus metrics, on loopback unless HOST is given."
    ),
]
Include = Annotated[
    list[Path] | None,
    typer.Option(metavar="PATH", help="A file or folder that your code reads. May be repeated."),
]

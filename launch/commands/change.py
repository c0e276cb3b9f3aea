"""`safemesh change`."""

from pathlib import Path
from typing import Annotated

import typer

from safemesh.errors import InputError
from safemesh.launch.commands import flags
from safemesh.launch.terminal import say
from safemesh.options import BUILT_IN_LEARNERS, RunOptions


def change(
    folder: Annotated[
        Path, typer.Argument(metavar="DIR", help="The --out of `safemesh run` or `deploy`.")
    ],
    process: Annotated[
        str, typer.Argument(metavar="PROCESS", help="An agent, or plant or coordinator.")
    ],
    learner: Annotated[
        str | None, typer.Option(metavar="random|push|MODULE:NAME", help="The agent's new learner.")
    ] = None,
    include: flags.Include = None,
    new_key: Annotated[
        bool, typer.Option("--new-key", help="Replace its secret key, and tell its peers.")
    ] = False,
) -> None:
    """Replace one agent's learner, or one process's key, while the fleet runs."""
    from safemesh.launch.deploy.changes import Fleet
    from safemesh.launch.deploy.modules import gather_modules
    from safemesh.launch.jobs.prepare import checked_spec
    from safemesh.launch.node.learner import learner_file

    if learner is None and (include or not new_key):
        raise InputError("say what to change: --learner, with any --include, or --new-key")
    fleet, advice = Fleet(folder), []
    if learner is not None:
        spec = checked_spec(learner, "--learner", BUILT_IN_LEARNERS)
        run, _, modules = gather_modules(RunOptions(learner=spec), include or (), False)
        advice += fleet.replace_learner(process, learner_file(run.learner, modules))
        say(f"{process} takes {spec} once it has loaded. Its log says how that went.")
    if new_key:
        advice += fleet.rotate_key(process)
        say(f"{process} gets a new key. Its links are down for a moment as it changes over.")
    say(*dict.fromkeys(advice))

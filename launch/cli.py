"""The `safemesh` command. Each subcommand imports what it needs only when it runs."""

import io
import os
import signal
import sys
import warnings
from contextlib import suppress
from importlib import import_module
from typing import Annotated, Any

import typer

from safemesh.errors import InputWarning, SafemeshError
from safemesh.launch.signals import STOPPING
from safemesh.launch.terminal import signs_of_life, tell

_COMMANDS = (
    "demo",
    "check",
    "import_",
    "identify",
    "synth",
    "verify",
    "run",
    "report",
    "status",
    "deploy",
    "change",
)

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    rich_markup_mode=None,  # Rich would double the time that --help takes
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
for _name in _COMMANDS:
    _module = import_module(f"safemesh.launch.commands.{_name}")
    app.command(_name.rstrip("_"))(getattr(_module, _name))


def _show_version(is_wanted: bool) -> None:
    if is_wanted:
        from importlib.metadata import version

        typer.echo(f"safemesh {version('safemesh')}")
        raise typer.Exit


@app.callback()
def _safemesh(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version and exit.")
    ] = False,
) -> None:
    """A distributed safety layer between learning controllers and networks of coupled plants."""


def main() -> None:
    """Run the command line. Whatever goes wrong becomes a message and an exit status."""
    for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"):
        os.environ.setdefault(variable, "1")  # the matrices are small
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name may not fit the terminal's encoding
        sys.stdout.reconfigure(errors="backslashreplace")
    _show_doubts_plainly()
    signals = _interrupt_on_signals()
    try:
        with signs_of_life():
            app(prog_name="safemesh")
    except (Exception, SystemExit, KeyboardInterrupt) as error:
        if signals:
            with suppress(OSError):  # after SIGHUP there may be no terminal
                name = "Ctrl-C" if signals[0] == signal.SIGINT else signal.Signals(signals[0]).name
                tell(f"safemesh: stopped by {name}")
            sys.exit(128 + signals[0])
        if isinstance(error, SystemExit) or os.environ.get("SAFEMESH_DEBUG"):
            raise
        sys.exit(_explain(error))


def _show_doubts_plainly() -> None:
    """A doubt is about the user's file, so no line of our source goes with it."""
    show = warnings.showwarning

    def show_plainly(message: Warning | str, category: type[Warning], *place: Any) -> None:
        if issubclass(category, InputWarning):
            tell(f"safemesh: warning: {message}")
        else:
            show(message, category, *place)

    warnings.showwarning = show_plainly  # type: ignore[assignment]


def _interrupt_on_signals() -> list[int]:
    """Make every stopping signal unwind the stack as Ctrl-C does. Returns those that came."""
    signals: list[int] = []

    def interrupt(number: int, _: object) -> None:
        signals.append(number)
        raise KeyboardInterrupt

    for number in STOPPING:
        if signal.getsignal(number) != signal.SIG_IGN:  # as under nohup
            signal.signal(number, interrupt)
    return signals


def _explain(error: BaseException) -> int:
    if isinstance(error, SafemeshError):
        tell(f"safemesh: {error}")
        return error.exit_status
    if isinstance(error, OSError):
        tell(f"safemesh: {error}")
    else:
        tell(f"safemesh: internal error: {type(error).__name__}: {error}")
        tell("Run it again with SAFEMESH_DEBUG=1 to see where.")
    return 1

"""What the terminal shows while a fleet works. Users' names are only ever plain `Text`."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from time import monotonic

from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from safemesh.coordinator.status import Snapshot, read_status
from safemesh.errors import InputError, printable
from safemesh.launch.terminal import tell
from safemesh.model import Plain

_LIVE_ROWS = 12
_LINKS_NAMED = 3


@contextmanager
def live(render: Callable[[], RenderableType]) -> Iterator[None]:
    """Keep drawing `render()` on standard error, if that is a terminal."""
    console = Console(stderr=True)
    if not console.is_terminal:
        yield
        return
    with Live(console=console, get_renderable=render, transient=True, redirect_stdout=False):
        yield


def relay(process: str, line: str) -> None:
    """Show a line that one of the fleet's processes printed."""
    with suppress(OSError):  # a log on a full disk must not end the fleet
        tell(f"{process}: {line}")


class Bar:
    """A progress bar with a title, a note and the time since it was made. It may have no end."""

    def __init__(self, title: str, total: int | None, unit: str) -> None:
        self._title, self._total, self._unit = title, total, unit
        self._began_at_s = monotonic()

    def at(self, done: int, note: str = "") -> RenderableType:
        row = Table.grid(padding=(0, 1))
        total = "" if self._total is None else f"/{self._total:,}"
        count = f"{done:,}{total} {self._unit}, {monotonic() - self._began_at_s:.0f} s"
        bar = ProgressBar(self._total, done, width=24)
        row.add_row(Text(self._title, "bold"), bar, Text(count), Text(note, "dim"))
        return row


def run_view(bar: Bar, steps: int, violations: int, inputs: str, folder: Path) -> RenderableType:
    verdict = Text("no limit broken", "green")
    if violations:
        verdict = Text(f"limits broken: {violations:,}", "bold red")
    parts = [bar.at(steps), Text.assemble(verdict, f"   {inputs}")]
    try:
        return Group(*parts, status_table(read_status(folder), _LIVE_ROWS))
    except InputError:  # the simulator has no status, and a fleet none at first
        return Group(*parts)


def status_table(snapshot: Snapshot, most_rows: int | None = None) -> Table:
    """One row for each process. With more than `most_rows`, those in trouble come first."""
    table = Table(box=None, pad_edge=False, header_style="bold")
    numbers = ("step", "deadline misses", "interventions")
    for heading in ("process", "phase", *numbers, "nearest limit", "links"):
        table.add_column(
            heading, justify="right" if heading in numbers else "left", overflow="fold"
        )
    entries = list(snapshot["processes"].items())
    if most_rows is not None and len(entries) > most_rows:
        table.caption = f"and {len(entries) - most_rows} more: see safemesh status"
        entries = sorted(entries, key=lambda item: not _troubles(item[1]))[:most_rows]
    for name, entry in entries:
        troubles, share = _troubles(entry), entry["interventions"]
        more = [f"{len(troubles) - _LINKS_NAMED} more"] if len(troubles) > _LINKS_NAMED else []
        near = snapshot["nearness"].get(name)
        cells = (
            name,
            entry["phase"],
            f"{entry['step']:,}",
            f"{entry['deadline_misses']:,}",
            "-" if share is None else f"{share:.0%}",
            "-" if near is None else f"{min(near['share'], 99.99):.0%} of {near['limit']}",
            "; ".join(troubles[:_LINKS_NAMED] + more) or ("-" if _has_left(entry) else "all up"),
        )
        table.add_row(*(Text(printable(cell)) for cell in cells), style="red" if troubles else None)
    return table


def _has_left(entry: Plain) -> bool:
    return bool(entry["phase"] == "left")


def _troubles(entry: Plain) -> list[str]:
    if _has_left(entry):
        return []
    if entry["phase"] == "silent":
        return [f"nothing heard for {entry['silent_s']:.0f} s"]
    return [f"{peer} {state}" for peer, state in entry["links"].items() if state != "up"]

"""Puts a run's verdict, figures and tables on one page."""

from collections import Counter
from collections.abc import Iterator
from pathlib import Path

from jinja2 import Environment, PackageLoader, StrictUndefined

from safemesh.certificate.describe import EXTENT_HEADER, extent_note, extent_row, kind_of, percent
from safemesh.certificate.extents import extents
from safemesh.files import StrPath, write_text
from safemesh.kinds import NO_FILTER, Filter, filter_named
from safemesh.model import Plain
from safemesh.options import REASONS
from safemesh.reading.wording import counted
from safemesh.records.reader import load_run
from safemesh.records.run import Run
from safemesh.report import drawing
from safemesh.report.figures import MOST_INPUTS, MOST_PLANES, MOST_STATES, draw_figures
from safemesh.report.measures import PASSING, measure
from safemesh.report.signals import signals
from safemesh.report.timeline import fault_target
from safemesh.report.verdict import judge

_EVENTS_OF_A_KIND = 10  # half of them the first, and half the latest
_INCIDENTS_DRAWN = 6
_MEANINGS = {
    "accepted": "the learner's input",
    "clipped": "the learner's input, brought within the input limits",
    "blended": "a safe input near the learner's",
    "backup": "the backup: the filter refused a proposal, maybe another agent's",
    "invalid": "the backup: the learner gave nothing usable",
    "timeout": "the backup: a message came too late",
    "watchdog": "the backup, from the actuator: no command came",
    "outside": "a best effort: the state was in no safe set",
    "unfiltered": "the learner's input, unchecked",
}


def write_report(folder: StrPath) -> Path:
    """Write report.html into a run's folder, and return its path. The page needs no other file.

    Parameters
    ----------
    folder
        The --out of `safemesh run`, or a deployment's results.

    Returns
    -------
    Path
        The page.

    Raises
    ------
    InputError, CertificateError
        As `load_run` does. An earlier report is then left as it was.

    Examples
    --------
    >>> import shutil
    >>> report.write_report(shutil.copytree("tests/samples/format1/run", "copy")).name
    'report.html'
    """
    path = Path(folder) / "report.html"
    write_text(path, _render(load_run(folder)))
    return path


def _render(run: Run) -> str:
    templates = Environment(
        loader=PackageLoader("safemesh.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters.update(percent=percent, counted=counted, thousands="{:,}".format)
    templates.globals.update(kind_of=kind_of, fault_target=fault_target, extent_note=extent_note)
    templates.filters.update(clock_time=drawing.clock_time)
    measures = measure(run)
    *earlier, latest = run.stretches() if run.summary["options"]["keep"] else [run]
    page = templates.get_template("report.html").render(
        network=run.network,
        certificate=run.certificate,
        summary=run.summary,
        verdict=judge(run),
        figures=draw_figures(latest, earlier[-_INCIDENTS_DRAWN:]),
        shown=latest.steps,
        incidents=len(earlier),
        causes=sorted(run.summary["causes"], key=lambda cause: -cause["own"] - cause["others"]),
        settings=dict(_settings(run)),
        nearest=measures.nearest,
        passed=measures.counts[:, PASSING].sum() / max(1, measures.counts.sum()),
        reasons=list(_reasons(run)),
        agents=_agents_by_nearness(run),
        approaches=measures.approaches,
        events=list(_telling_events(run)),
        traits=_traits(run),
        extents=[EXTENT_HEADER, *map(extent_row, extents(run.certificate))]
        if run.certificate
        else None,
        is_binned=len(latest.steps) > drawing.MOST_UNBINNED,
        omits_signals=len(signals(run, "state")) > MOST_STATES
        or len(signals(run, "input")) > MOST_INPUTS,
        omits_planes=len(run.network.agents) > MOST_PLANES,
    )
    return page.encode(errors="backslashreplace").decode()  # an event may quote a lone surrogate


def _traits(run: Run) -> Filter:
    """A summary need not name its filter. One that it names must be known."""
    return filter_named(run.summary["options"]["filter"] or NO_FILTER)


def _settings(run: Run) -> Iterator[tuple[str, object]]:
    options = run.summary["options"]
    keys = ["filter", "learner", "plant", "seed"]
    if _traits(run).votes:
        keys[1:1] = ["intervention", "consensus"]
    yield from ((key, options[key]) for key in keys if options.get(key) is not None)
    yield "timing", f"a period of {options['period_s']:g} s" if options["period_s"] else "lock-step"
    yield "sample time", f"{run.network.dt:g} s"
    if run.summary["first_time"] is not None:
        yield "first step", drawing.clock_time(run.summary["first_time"])
        yield "last step", drawing.clock_time(run.summary["last_time"])


def _agents_by_nearness(run: Run) -> list[tuple[str, float]]:
    """Each agent with the share of its inputs that were overridden."""
    approaches = measure(run).approaches
    rows = zip(run.network.agents, measure(run).overridden.tolist(), strict=True)
    return sorted(rows, key=lambda row: -approaches[row[0]].share if row[0] in approaches else 1)


def _reasons(run: Run) -> Iterator[Plain]:
    counts = measure(run).counts.sum(axis=0).tolist()
    for reason, count in zip(REASONS, counts, strict=True):
        if count:
            yield {
                "name": reason,
                "count": count,
                "share": count / sum(counts),
                "colour": drawing.REASON_COLOURS[reason],
                "meaning": _MEANINGS[reason],
            }


def _telling_events(run: Run) -> Iterator[Plain]:
    seen, totals = Counter[str](), Counter(event["kind"] for event in run.events)
    for event in run.events:
        seen[kind := event["kind"]] += 1
        if min(seen[kind], totals[kind] + 1 - seen[kind]) <= _EVENTS_OF_A_KIND // 2:
            yield event

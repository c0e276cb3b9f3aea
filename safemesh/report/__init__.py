"""A run's report, and its plots as functions that draw on the matplotlib axes they are given."""

from safemesh.options import REASONS
from safemesh.records.reader import load_run
from safemesh.records.run import Run
from safemesh.report.graph import plot_graph
from safemesh.report.page import write_report
from safemesh.report.sets import plot_convergence, plot_sets
from safemesh.report.signals import plot_inputs, plot_states
from safemesh.report.timeline import (
    plot_faults,
    plot_interventions,
    plot_latency,
    plot_level,
    plot_limits,
)

__all__ = [
    "REASONS",
    "Run",
    "load_run",
    "plot_convergence",
    "plot_faults",
    "plot_graph",
    "plot_inputs",
    "plot_interventions",
    "plot_latency",
    "plot_level",
    "plot_limits",
    "plot_sets",
    "plot_states",
    "write_report",
]

"""`SafetyFilter` in one process, on the states and inputs of a closed-loop run."""

import warnings
from collections.abc import Callable, Iterator

import numpy as np

import safemesh
from benchmarks.implicit_cvxpy import ImplicitInCvxpy
from benchmarks.osqp_filter import OneStepFilter
from benchmarks.plants import certified, closed_loop, example
from benchmarks.rows import Row, faster
from benchmarks.timing import median_seconds
from safemesh.model import Array

STEPS = 1024
_SOLVED_EVERY = 32  # the conic baseline is too slow to take every step


def rows() -> Iterator[Row]:
    warnings.simplefilter("ignore", safemesh.SafetyWarning)  # each round jumps back to the start
    yield _against_cvxpy(certified(example("chain3")))
    for shape, kind in (("union", "explicit"), ("product", "local")):
        yield _against_osqp(f"chain25, {kind}", certified(example("chain25"), shape))
    yield _batch("chain3, explicit", certified(example("chain3")))
    for shape, kind in (("union", "explicit"), ("product", "local")):
        yield _batch(f"chain25, {kind}", certified(example("chain25"), shape))


def _each(filter: Callable[[Array, Array], object], *columns: Array) -> Callable[[], object]:
    cases = list(zip(*columns, strict=True))
    return lambda: [filter(state, proposed) for state, proposed in cases]


def _against_cvxpy(certificate: safemesh.Certificate) -> Row:
    states, proposed = closed_loop(certificate, STEPS)
    few = np.s_[::_SOLVED_EVERY]
    own_s, baseline_s = median_seconds(
        _each(safemesh.SafetyFilter(certificate).filter, states, proposed),
        _each(ImplicitInCvxpy(certificate.network).filter, states[few], proposed[few]),
        rounds=5,
    )
    work = "`filter`, chain3, 10 sets, against the implicit problem in cvxpy"
    return faster(work, own_s / STEPS, baseline_s / len(states[few]), 250)


def _against_osqp(case: str, certificate: safemesh.Certificate) -> Row:
    run = closed_loop(certificate, STEPS)
    own_s, baseline_s = median_seconds(
        _each(safemesh.SafetyFilter(certificate).filter, *run),
        _each(OneStepFilter(certificate.network).filter, *run),
    )
    work = f"`filter`, {case}, against a one-step program in OSQP"
    return faster(work, own_s / STEPS, baseline_s / STEPS, 0.5)


def _batch(case: str, certificate: safemesh.Certificate) -> Row:
    run, safety = closed_loop(certificate, STEPS), safemesh.SafetyFilter(certificate)
    batch_s, singles_s = median_seconds(
        lambda: safety.filter_batch(*run), _each(safety.filter, *run)
    )
    work = f"`filter_batch` of {STEPS:,} states, {case}, against single calls"
    return faster(work, batch_s, singles_s, 10)

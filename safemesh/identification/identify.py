"""From logged states and inputs to a network whose disturbance bounds cover them."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from safemesh.errors import InputError
from safemesh.identification.excitation import not_excited, require_excitation
from safemesh.identification.fitting import Fit, fit
from safemesh.identification.log import Log, continuing
from safemesh.identification.template import Like, read_template
from safemesh.identification.transitions import Transitions
from safemesh.model import AgentModel, Array, Plain
from safemesh.network.network import Network
from safemesh.reading import values
from safemesh.reading.wording import at, doubt, shown

MARGIN = 1.2
EVIDENCE = (
    "Bounds from data are evidence, not proof: they hold only as far as the log shows all that "
    "the plant can do."
)
_ROUNDING = 1e-9
_POOR_FIT = 0.01  # of the way to a limit
_STRETCHES, _HELD_OUT_OF = 20, 5
"""One stretch in five is held out. Single rows would be too like their neighbours to be a test."""


@dataclass(frozen=True)
class Identification:
    """A network from data, and how well its bounds did on data that they were not made from.

    Attributes
    ----------
    network
        A discrete model. It is fitted to all the transitions, and its bounds cover them all.
    transitions
        How many there were.
    held_out, covered
        How many were kept from a trial fit, and how many of those its bounds covered.

    Examples
    --------
    >>> u = np.random.default_rng(0).uniform(-0.6, 0.6, (500, 2))
    >>> x = np.zeros((501, 2))
    >>> for k in range(500):
    ...     x[k + 1] = 0.5 * x[k] + u[k]
    >>> safemesh.identify(x, u, like=network).transitions
    500
    """

    network: Network
    transitions: int
    held_out: int
    covered: int

    def __str__(self) -> str:
        return (
            f"Bounds from a trial fit covered {self.covered:,} of {self.held_out:,} held-out "
            f"transitions ({self.covered * 10_000 // self.held_out / 100:g}%).\n"
            f"The network is fitted to all {self.transitions:,} transitions, and covers them all.\n"
            f"{EVIDENCE}"
        )


def identify(
    states: ArrayLike,
    inputs: ArrayLike,
    like: Like,
    *,
    episodes: ArrayLike | None = None,
    margin: float = MARGIN,
) -> Identification:
    """Fit a discrete model to a log, with disturbance bounds that cover what it leaves over.

    Each agent's next state is fitted by least squares to its own state and input and its
    neighbours' states. Bounds from data are evidence, not proof.

    Parameters
    ----------
    states
        Of shape (steps, n): the flat state at each step, in absolute units.
    inputs
        Of shape (steps, m) or (steps - 1, m): the flat input that was commanded at that state.
    like
        A `Network`, a network file's path, or its keys as a dict. It gives dt, and the agents
        with their names, limits, operating point and neighbours. It needs no matrices.
    episodes
        A label for each step, which changes where the plant started anew.
    margin
        The factor, 1 or more, by which the bounds are wider than the residuals.

    Returns
    -------
    Identification
        Its `network`, and how many held-out transitions the bounds covered. Print it for a report.

    Raises
    ------
    InputError
        If the data has a gap or the wrong shape, or does not excite the plant.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> u, x = rng.uniform(-1, 1, 2000), np.zeros(2001)
    >>> for k in range(2000):
    ...     x[k + 1] = 0.9 * x[k] + 0.5 * u[k] + rng.uniform(-0.01, 0.01)
    >>> tank = {"name": "tank", "states": ["level"], "inputs": ["pump"], "state_bounds": [-2, 2]}
    >>> found = safemesh.identify(x, u, like={"dt": 1, "agents": [tank]})
    >>> found.network.agents["tank"].A.round(2).item(), found.covered, found.held_out
    (0.9, 400, 400)
    """
    template = read_template(like)
    x = _table(states, "states", len(template.state_names))
    m = len(template.input_names)
    u = _table(inputs, "inputs", m) if m else np.zeros((len(x), 0))
    if len(u) == len(x) - 1:
        u = np.vstack([u, np.full(m, np.nan)])
    labels = np.zeros(len(x)) if episodes is None else np.ravel(episodes)
    for name, count in (("inputs", len(u)), ("episodes", len(labels))):
        if count != len(x):
            raise InputError(f"{name} has {count:,} rows, but states has {len(x):,}")
    log = Log(x, u, continuing(labels), np.arange(len(x)))
    log.require_whole(template)
    return identify_log(log, template, margin)


def _table(value: ArrayLike, name: str, columns: int) -> Array:
    try:
        table = np.asarray(value).astype(float, casting="same_kind")
    except (TypeError, ValueError):
        raise InputError(f"{name}: expected an array of real numbers") from None
    table = table[..., 0] if table.shape[2:] == (1,) else table  # a column for each step
    table = table[:, None] if table.ndim == 1 and columns == 1 else table
    if table.shape[1:] != (columns,):
        raise InputError(f"{name}: expected shape (steps, {columns}), found {table.shape}")
    return table


def identify_log(log: Log, template: Network, margin: float) -> Identification:
    """As `identify`, once the data is read."""
    with at("margin"):
        if (margin := values.finite(margin)) < 1:
            raise InputError(f"expected 1 or more, found {margin:g}; 1.2 widens the bounds by 20%")
    data = Transitions(log, template)
    count = len(data.steps)
    is_held_out = np.arange(count) * _STRETCHES // max(count, 1) % _HELD_OUT_OF == _HELD_OUT_OF - 1
    is_covered = np.ones(is_held_out.sum(), dtype=bool)
    document = template.to_document()
    for entry, model in zip(document["agents"], template.agents.values(), strict=True):
        with at(f"agent {shown(model.name)}"):
            Z, Y, reach, names = data.regression(model)
            require_excitation(Z, reach, names, model.A.shape[2])
            floor = _ROUNDING * (reach[: len(model.states)] + np.abs(model.operating_state))
            final = fit(Z, Y, reach, floor, margin)
            residuals, rows = final.residuals(Z, Y), log.rows[data.steps]
            _judge(final, residuals, reach, names, rows, model.A.shape[2])
            trial = fit(Z[~is_held_out], Y[~is_held_out], reach, floor, margin)
            is_covered &= trial.covers(Z[is_held_out], Y[is_held_out])
            entry |= _keys_of(final, model)
    data.doubt_the_unexplored()
    if is_covered.mean() < 0.99:
        doubt(
            "the bounds missed over 1% of the held-out transitions; log more, or raise the margin"
        )
    for key in ("parameters", "links"):  # no matrix names the one, and couplings repeat the other
        document.pop(key, None)
    network = Network.from_document(document, "the fitted model")
    return Identification(network, count, len(is_covered), int(is_covered.sum()))


def _judge(
    found: Fit,
    residuals: Array,
    reach: Array,
    names: list[str],
    rows: NDArray[np.int64],
    first_input: int,
) -> None:
    """Refuse a fit that noise has decided, and warn of what makes its bounds needlessly wide."""
    own_reach = reach[: residuals.shape[1]]
    scatter = np.abs(residuals - np.median(residuals, axis=0)) / own_reach
    sizes = scatter.max(axis=1)
    typical = max(float(np.quantile(sizes, 0.9)), _ROUNDING)
    if found.leverage.max() > 1 and found.leverage.max() * typical > 0.01:
        weak = names[found.leverage.argmax()]
        raise not_excited(f"at its limit, the effect of {shown(weak)} is lost in the noise")
    if sizes.max() > max(20 * typical, 1e-3):
        doubt(
            f"the step after row {rows[sizes.argmax()]} misses the model by "
            f"{sizes.max() / typical:.0f} times the usual, and the bounds cover it; if the plant "
            "started anew there or a row was lost, start a new episode"
        )
    effect = np.abs(found.M[:, first_input:]) * reach[first_input:] / own_reach[:, None]
    if effect.size and typical > max(effect.max(), _POOR_FIT):
        doubt(
            f"the model often misses by {typical:.0%} of the way to a limit, which is more than an "
            "input does in a step. See that the rows are in the order of time, that each has the "
            "input that was commanded at that state, and that `delay` is the plant's"
        )
    drift = np.abs(found.offset) / own_reach
    if drift.max() > max(typical, 1e-6):
        k = drift.argmax()
        doubt(
            f"the operating point is no equilibrium: there {shown(names[k])} moves by "
            f"{found.offset[k]:.3g} in a step. The bounds cover that, but a truer operating_state "
            "and operating_input would leave a larger safe set"
        )


def _keys_of(found: Fit, model: AgentModel) -> Plain:
    blocks = {name: found.M[:, place] for name, place in model.blocks.items()}
    return {
        "A": blocks.pop(model.name),
        "B": found.M[:, model.A.shape[2] :],
        "coupling": blocks,
        "G": found.G,
        "disturbance_bounds": np.column_stack([found.low, found.high]),
    }

"""How far the discrete model, which the guarantee is for, lies from the sampled continuous one."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg import expm
from scipy.sparse.linalg import expm_multiply

from safemesh.model import AgentModel, Array
from safemesh.network.discretization import at_parameters
from safemesh.network.network import Network
from safemesh.reading.wording import shown

WARN_ABOVE = 0.1
DENSE_SIZE = 600
"""Up to this size dense algebra on the whole network takes well under a second."""
_PROBES = 64
_MAX_SPARSE_NORM = 1000.0


@dataclass(frozen=True)
class DiscretizationError:
    """The error of one step in an agent's worst `state`, as a share of that state's scale."""

    relative: float
    state: str

    @property
    def matters(self) -> bool:
        return self.relative > WARN_ABOVE


def nominal_matrix(network: Network, models: Mapping[str, AgentModel]) -> sparse.csr_array:
    """The whole network's [A, B, G] at nominal parameters."""
    n, m = len(network.operating_state), len(network.operating_input)
    states, width = np.arange(n), n + m
    rows, columns, entries = [], [], []
    for name, model in models.items():
        q, inputs = model.G.shape[2], network.input_slices[name]
        own = [states[network.state_slices[each]] for each in model.blocks]
        own += [n + np.arange(inputs.start, inputs.stop), width + np.arange(q)]
        width += q
        block = np.hstack([at_parameters(M, model.nominal) for M in (model.A, model.B, model.G)])
        i, j = np.nonzero(block)
        rows.append(own[0][i])
        columns.append(np.concatenate(own)[j])
        entries.append(block[i, j])
    places = np.concatenate(rows), np.concatenate(columns)
    return sparse.csr_array((np.concatenate(entries), places), shape=(n, width))


def discretization_errors(network: Network) -> dict[str, DiscretizationError]:
    """Compare one step of the discrete model with exp([[A, B, G], [0, 0, 0]] dt), at nominal θ.

    Every state, input and disturbance starts at plus or minus its scale, which is the distance to
    its nearest limit. The result is the root mean square over those signs, so units play no part.
    It is empty for a discrete or an exact model, and for one that is very large and very stiff.
    """
    if network.continuous is None or network.discretization == "exact":
        return {}
    discrete = nominal_matrix(network, network.agents)
    n, size = discrete.shape
    with np.errstate(all="ignore"):
        scale = _scales(network, discrete)
        into, out_of = sparse.diags_array(1 / scale[:n]), sparse.diags_array(scale)
        generator = (into @ nominal_matrix(network, network.continuous) @ out_of).tocsr()
        generator.resize((size, size))
        if (step := _exact_step(generator * network.dt)) is None:
            return {}
        starts, exact = step[0], step[1][:n]
        error = np.linalg.norm(exact - into @ discrete @ out_of @ starts, axis=1)
        relative = error / np.maximum(1, np.linalg.norm(exact, axis=1))
    relative[~np.isfinite(relative)] = 1  # the exact step overflows, and the model's does not
    errors = {}
    for name, rows in network.state_slices.items():
        worst = int(np.argmax(relative[rows]))
        state = network.agents[name].states[worst]
        errors[name] = DiscretizationError(float(relative[rows][worst]), state)
    return errors


def _exact_step(generator: sparse.csr_array) -> tuple[Array, Array] | None:
    """Starts V with V V' ≈ I, and where one step takes them. Large networks get a sample."""
    size = generator.shape[0]
    norm = abs(generator).sum(axis=0).max()
    if size > DENSE_SIZE and norm <= _MAX_SPARSE_NORM:
        starts = np.random.default_rng(0).choice([-1.0, 1.0], (size, _PROBES)) / np.sqrt(_PROBES)
        return starts, expm_multiply(generator, starts)
    if size <= 4 * DENSE_SIZE and np.isfinite(norm):
        return np.eye(size), expm(generator.toarray())
    return None


def _scales(network: Network, discrete: sparse.csr_array) -> Array:
    """The room that each column of [A, B, G] has. With no limit: how far one step moves it."""
    n, size = discrete.shape
    states, tightness = np.arange(n), np.zeros(size)
    tightness[n + len(network.operating_input) :] = 1
    for name, model in network.agents.items():
        x, u = model.state_limits, model.input_limits
        columns = np.concatenate([states[network.state_slices[each]] for each in model.blocks])
        np.maximum.at(tightness, columns, np.abs(x.H.T / x.h).max(axis=1, initial=0))
        tightness[n:][network.input_slices[name]] = np.abs(u.H.T / u.h).max(axis=1, initial=0)
    scale = np.where(tightness > 0, 1 / tightness, 0)
    gain = abs(discrete)
    for _ in range(n):
        moved = gain @ scale
        found = (scale[:n] == 0) & (moved > 0)
        if not found.any():
            break
        scale[:n][found] = moved[found]
    scale[:n][scale[:n] == 0] = 1
    return scale


def sample_time_warning(
    network: Network, errors: Mapping[str, DiscretizationError] | None = None
) -> str | None:
    """What to tell the user if the sample time is too long for the discrete model to hold."""
    errors = discretization_errors(network) if errors is None else errors
    if not any(error.matters for error in errors.values()):
        return None
    agent = max(errors, key=lambda name: errors[name].relative)
    other = 'use discretization = "zoh" or "exact"'
    if network.discretization == "zoh":
        other = 'merge the agents that are most tightly coupled, or use discretization = "exact"'
    return (
        f"the sample time may be too long: in one step of {network.dt:g} s the discrete model "
        f"misses the exact discretisation by {errors[agent].relative:.0%} of the scale of "
        f"{shown(errors[agent].state)} in agent {shown(agent)}, and the guarantee is for the "
        f"discrete model; shorten dt, or {other}"
    )

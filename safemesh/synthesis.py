"""Finds a certificate of any kind, in this process."""

import warnings
from collections.abc import Callable

from safemesh.certificate.certificate import Certificate
from safemesh.errors import CertificateError, InputError, InputWarning, SynthesisError
from safemesh.network.network import Network
from safemesh.options import Links, Shape, Solver, SynthesisOptions


def synthesize(
    network: Network,
    sets: int | None = None,
    shape: Shape | None = None,
    links: Links | None = None,
    seed: int = 0,
    solver: Solver | None = None,
    progress: Callable[[int], object] | None = None,
    *,
    horizon: int | None = None,
    radius: int | None = None,
) -> Certificate:
    """Compute safe sets and their backup gains, in this process.

    Parameters
    ----------
    network
        The plant and its limits.
    sets
        How many sets a union has, 10 by default. Set 0 has the largest volume, and the others are
        stretched toward random points within the limits. A product is always one set.
    shape
        "lookahead": the states from which the backup keeps every limit. Pick this one first.
        "union": the paper's sets Σ x_i'P_i x_i ≤ 1. "product": x_i'P_i x_i ≤ 1 for each agent.
        The default is a union, or "lookahead" with a delay or with keys that only it covers.
    links
        "lossy" gives one backup, on each agent's own state. It is the default, but for a union,
        whose default is "reliable".
    seed
        Fixes every random choice.
    solver
        For ellipsoids: "clarabel" (the default), "scs", or "cvxpy:NAME" for any solver of cvxpy's.
    progress
        Called with the number of sets done, after each one.
    horizon, radius
        In steps and in hops, for a look-ahead set. By default it chooses both.

    Returns
    -------
    Certificate
        Already verified.

    Raises
    ------
    InputError
        If the kind has no use for an option, does not cover the network, or would never end on it.
    SynthesisError
        If no set is found. It names the likely cause, and the agents at fault.

    Examples
    --------
    >>> safemesh.synthesize(network, shape="lookahead")
    <Certificate for 'network': lookahead, lossy links, 1 set(s)>
    """
    if not isinstance(network, Network):
        raise InputError(
            f"synthesize needs a Network, as load_network returns, not {type(network).__name__}"
        )
    options = SynthesisOptions.choose(
        network.features,
        shape,
        links,
        seed,
        sets=sets,
        solver=solver,
        horizon=horizon,
        radius=radius,
    )
    if warning := options.kind.method.cost_warning(network, options):
        warnings.warn(warning, InputWarning, stacklevel=2)
    return synthesize_centrally(network, options, progress or (lambda _: None))


def synthesize_centrally(
    network: Network, options: SynthesisOptions, progress: Callable[[int], object]
) -> Certificate:
    sets, synthesis = options.kind.method.synthesize(network, options, progress)
    try:
        return Certificate(network, options.shape, options.links, sets, synthesis)
    except CertificateError as error:
        advice = "Rounding may be too large to bound: give every state bounds of its real size"
        message = f"a set was found, but {error}. {advice}"
        raise SynthesisError(message, "numerical failure") from None

"""An ellipsoid's part of a certificate, as users' files hold it."""

from collections.abc import Callable
from functools import partial

import numpy as np

from safemesh.certificate.document import (
    T,
    read_by_agent,
    read_entry,
    read_fields,
    read_matrix,
    read_number,
    read_numbers,
)
from safemesh.ellipsoids.parts import SetPart, Witness
from safemesh.model import Plain
from safemesh.network.network import Network
from safemesh.reading import values


def read_part(data: object, network: Network, agent: str) -> SetPart:
    part = read_fields(data, ("P", "witness"), ("K",))
    witness = read_fields(part["witness"], (), ("beta", "decay", "S", "mu", "X"))
    # MATLAB writes a row and a column alike. Only a gain can be either.
    is_column = agent in network.agents and len(network.agents[agent].inputs) > 1

    def blocks(key: str, fields: Plain, convert: Callable[[object], T]) -> dict[str, T]:
        named = read_entry(key, fields.get(key, {}), partial(read_by_agent, network=network))
        return {name: read_entry(f"{key}.{name}", block, convert) for name, block in named.items()}

    X, decay = witness.get("X"), witness.get("decay")
    return SetPart(
        read_entry("P", part["P"], read_matrix),
        blocks("K", part, partial(read_matrix, flat_is_column=is_column)),
        Witness(
            beta=np.array(read_entry("beta", witness.get("beta", []), read_numbers), dtype=float),
            decay=None if decay is None else read_entry("decay", decay, read_number),
            S=blocks("S", witness, read_matrix),
            mu=blocks("mu", witness, read_number),
            X=None
            if X is None
            else tuple(read_entry("X", M, read_matrix) for M in values.as_list(X)),
        ),
    )

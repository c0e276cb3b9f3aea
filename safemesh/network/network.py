"""A network of coupled, uncertain linear subsystems."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self, Unpack

import numpy as np
from numpy.typing import ArrayLike

from safemesh.errors import InputError
from safemesh.files import StrPath, write_text
from safemesh.model import AgentModel, Array, Place, Plain, consecutive_slices
from safemesh.network import assembly, blocks, graph, matrices, uncertainty, writing
from safemesh.network.discretization import discretize
from safemesh.network.matrices import MatrixOptions
from safemesh.network.partition import Partition
from safemesh.network.schema import FORMAT, Discretization, NetworkSpec, Time
from safemesh.reading import limits
from safemesh.reading.tables import require_format
from safemesh.reading.wording import at, require_at_most, shown


@dataclass(frozen=True, eq=False, repr=False)
class Network:
    """Agents with models x_i+ = A_i(θ) x_N + B_i(θ) u_i + G_i(θ) w_i, and their limits.

    Get one from `safemesh.load_network`, `safemesh.mass_spring` or a ``from_`` method below.

    Attributes
    ----------
    name
        For messages and reports.
    dt
        The sample time in seconds.
    time, discretization
        How the model was given, and how a continuous one was made discrete. With "exact" the
        guarantee is for `continuous`, and `agents` holds the "zoh" models.
    agents
        Each agent's discrete model, in the order that flat states and inputs follow.
    continuous
        The same models before discretisation, dx/dt = A x_N + B u + G w, if there are any.
    fingerprint
        A hash of the plant and its limits. The network's name and the file's layout have no
        part in it, nor has `shared_parameters`. It is the same on every machine.

    Examples
    --------
    >>> network.edges, network.state_slices["b"]
    ((('a', 'b'),), slice(1, 2, None))
    """

    name: str
    dt: float
    time: Time
    discretization: Discretization | None
    agents: dict[str, AgentModel]
    continuous: dict[str, AgentModel] | None
    fingerprint: str
    _document_json: str

    @classmethod
    def from_document(cls, data: object, source: str = "network", name: str = "network") -> Self:
        """Build a network from the keys of a network file.

        Parameters
        ----------
        data
            A dict. Matrices may be numpy arrays.
        source
            Opens any error's message.
        name
            Stands in if the data gives none.

        Returns
        -------
        Network
            Checked, and discretised if it is continuous.

        Raises
        ------
        InputError
            Naming the argument or key that is wrong.

        Examples
        --------
        >>> safemesh.Network.from_document(network.to_document() | {"dt": 2}).dt
        2.0
        """
        with at(source), np.errstate(all="ignore"):
            require_format(data, FORMAT)
            spec, folded = NetworkSpec.with_parameters(data)
            uncertainty.drop_folded(spec, folded)
            uncertainty.match_parameter_case(spec)
            uncertainty.resolve_shared(spec)
            given = _models(spec)
            method = spec.discretization if spec.time == "continuous" else None
            discrete = {
                key: _finished(discretize(model, spec.dt, method) if method else model)
                for key, model in given.items()
            }
            return cls(
                name=spec.name or name,
                dt=spec.dt,
                time=spec.time,
                discretization=method,
                agents=discrete,
                continuous={k: _finished(model) for k, model in given.items()} if method else None,
                fingerprint=_fingerprint(spec.dt, method, given),
                _document_json=json.dumps(writing.document_of(spec, spec.name or name)),
            )

    @classmethod
    def from_blocks(
        cls, agents: Mapping[str, Mapping[str, Any]], *, time: Time, dt: float, **keys: Any
    ) -> Self:
        """Build a network from each agent's own numpy blocks.

        Parameters
        ----------
        agents
            For each agent's name, its keys as in a network file: ``A``, ``B``, ``coupling``,
            ``state_bounds`` and so on. States and inputs default to x1, x2, ... and u1, u2, ...
        time, dt
            "continuous" or "discrete", and the sample time in seconds.
        **keys
            The file's other keys: ``name``, ``discretization``, ``delay``, ``parameters`` and
            so on.

        Returns
        -------
        Network
            Checked, and discretised if it is continuous.

        Raises
        ------
        InputError
            Naming the argument or key that is wrong.

        Examples
        --------
        >>> own = {"A": [[-1]], "B": [[1]], "state_bounds": [-2, 2], "input_bounds": [-1, 1]}
        >>> rooms = {"hall": own, "office": own | {"coupling": {"hall": [[0.1]]}}}
        >>> safemesh.Network.from_blocks(rooms, time="continuous", dt=0.1).edges
        (('hall', 'office'),)
        """
        with at("from_blocks"):
            entries = blocks.agent_entries(agents)
        return cls.from_document({**keys, "time": time, "dt": dt, "agents": entries}, "from_blocks")

    @classmethod
    def from_matrices(
        cls,
        A: ArrayLike,
        B: ArrayLike,
        partition: Partition,
        *,
        time: Time,
        dt: float,
        **options: Unpack[MatrixOptions],
    ) -> Self:
        """Split one global model into agents. The graph, and each input's owner, follow from it.

        ::

            dx/dt or x+ = (A + Σ θ_k A_k) x + (B + Σ θ_k B_k) u + (G + Σ θ_k G_k) w

        Parameters
        ----------
        A, B
            Of shapes (n, n) and (n, m), dense or scipy.sparse, on deviations from the operating
            point. Only entries that are exactly zero leave agents uncoupled.
        partition
            One entry for each agent, in a list or by name: how many consecutive states it has,
            or a list of its states, by index from 0 or by name.
        time, dt
            "continuous" or "discrete", and the sample time in seconds.
        **options
            Any of those below.

        Other Parameters
        ----------------
        state_bounds, input_bounds : array_like
            One [lo, hi] for each, or a single one for all, in absolute units. `np.inf` is no bound.
        noise_bounds, input_rate_bounds, input_error_bounds : array_like
            Likewise, with the meaning that they have in a network file.
        G, disturbance_bounds : array_like
            Of shape (n, q), and [lo, hi] for each column. A column may act on several agents.
        constraints, input_constraints, mixed_constraints : tuple
            (H, h) for H x ≤ h, which may span agents; (O, o) for O u ≤ o, each row within one
            agent; and (H, J, h) for H x + J u ≤ h. All are in absolute units.
        output_bounds, C, D, operating_output : array_like
            Bounds on y = C x + D u, in absolute units. With `operating_output`, y is that plus C
            and D times the deviations, as in a linearisation.
        mass_matrix : array_like
            The invertible E of E dx/dt = A x + B u + G w.
        uncertainty : dict
            For each parameter's name, ``{"A": A_k, "B": B_k, "G": G_k, "range": (lo, hi)}``. Any
            of these may be left out, and the range defaults to (-1, 1).
        A_radius, B_radius : array_like
            How far each entry may be off, independently of the others, as in ``0.1 * abs(B)``.
        delay : float, list or dict
            Seconds, as a number or [lo, hi]; or a dict of those by agent.
        state_names, input_names : list of str
            By default x1, x2, ... and u1, u2, ...
        name, discretization, links, shared_parameters, operating_state, operating_input : object
            As in a network file.

        Returns
        -------
        Network
            Checked, and discretised if it is continuous.

        Raises
        ------
        InputError
            Naming the argument that is wrong, or the agents to merge if an input drives several.

        Warns
        -----
        UserWarning
            If the agents' order is not that of A or B. `state_names` and `input_names` give it.

        Examples
        --------
        >>> A = [[-1, 0.5], [0.5, -1]]
        >>> safemesh.Network.from_matrices(A, np.eye(2), [1, 1], time="continuous", dt=0.1)
        <Network 'network': agents=2, states=2, inputs=2>
        """
        with at("from_matrices"):
            document = matrices.split(A, B, partition, options)
        return cls.from_document({**document, "time": time, "dt": dt}, "from_matrices")

    @classmethod
    def from_state_space(
        cls,
        system: Any,
        partition: Partition,
        *,
        dt: float | None = None,
        time: Time | None = None,
        disturbances: Sequence[int | str] = (),
        **options: Unpack[MatrixOptions],
    ) -> Self:
        """As `from_matrices`, for a python-control or SciPy StateSpace.

        The system's C and D say what ``output_bounds`` limits.

        Parameters
        ----------
        system
            Its labels and its time base are kept.
        partition, **options
            As for `from_matrices`.
        dt
            The sample time in seconds, unless the system is discrete and has its own.
        time
            "continuous" or "discrete", for a system that leaves it open, as ``dt=None`` does.
        disturbances
            The system's inputs, by index or label, that are disturbances and so make up G.

        Returns
        -------
        Network
            Checked, and discretised if it is continuous.

        Raises
        ------
        InputError
            Naming the argument or key that is wrong.

        Examples
        --------
        >>> from scipy.signal import StateSpace
        >>> system = StateSpace([[-1]], [[1, 0.2]], [[1]], [[0, 0]])
        >>> safemesh.Network.from_state_space(
        ...     system, [1], dt=0.1, disturbances=[1], disturbance_bounds=[-1, 1]
        ... )
        <Network 'network': agents=1, states=1, inputs=1>
        """
        with at("from_state_space"):
            time, dt = blocks.time_base(system, dt, time)
            A, B, options = blocks.matrices_of(system, disturbances, options)
            document = matrices.split(A, B, partition, options)
        return cls.from_document({**document, "time": time, "dt": dt}, "from_state_space")

    def to_document(self) -> Plain:
        """The network as a network file's keys.

        Returns
        -------
        dict
            Strict JSON data. The copy is the caller's.

        Examples
        --------
        >>> network.to_document()["time"]
        'discrete'
        """
        document: Plain = json.loads(self._document_json)
        return document

    def save(self, path: StrPath) -> None:
        """Write a network file.

        Parameters
        ----------
        path
            It gets JSON if it ends in .json, and otherwise TOML.

        Raises
        ------
        InputError
            If the file cannot be written.

        Examples
        --------
        >>> network.save("pair.toml")
        >>> safemesh.load_network("pair.toml").fingerprint == network.fingerprint
        True
        """
        as_text = writing.as_json if Path(path).suffix.lower() == ".json" else writing.as_toml
        text = as_text(self.to_document())
        with at(f"cannot write {path}"):  # it could not be read again
            require_at_most(len(text.encode()), limits.FILE_BYTES, "bytes")
        write_text(path, text)

    @cached_property
    def features(self) -> frozenset[str]:
        """What the network says that not every kind of set covers.

        Any of "exact", "noise_bounds", "input_error_bounds", "delay", "input_rate_bounds" and
        "mixed constraints".
        """
        models = self.agents.values()
        found = {
            "exact": self.discretization == "exact",
            "noise_bounds": any(model.noise is not None for model in models),
            "input_error_bounds": any(model.input_error is not None for model in models),
            "delay": any(model.delay and model.delay[1] for model in models),
            "input_rate_bounds": any(model.rate_limits for model in models),
            "mixed constraints": any(model.mixed_limits for model in models),
        }
        return frozenset(feature for feature, present in found.items() if present)

    @cached_property
    def places(self) -> dict[str, Place]:
        """Each agent's place on one spanning tree, which is rooted at a centre of the graph."""
        return graph.places_in({name: model.neighbours for name, model in self.agents.items()})

    @cached_property
    def edges(self) -> tuple[tuple[str, str], ...]:
        """Each pair of neighbours once, the earlier agent first."""
        order = {name: index for index, name in enumerate(self.agents)}
        return tuple(
            (name, other)
            for name, model in self.agents.items()
            for other in model.neighbours
            if order[name] < order[other]
        )

    @cached_property
    def state_slices(self) -> dict[str, slice]:
        """Where each agent's state lies in a flat state."""
        return consecutive_slices({name: len(m.states) for name, m in self.agents.items()})

    @cached_property
    def input_slices(self) -> dict[str, slice]:
        """Where each agent's input lies in a flat input."""
        return consecutive_slices({name: len(m.inputs) for name, m in self.agents.items()})

    @cached_property
    def state_names(self) -> tuple[tuple[str, str], ...]:
        """The agent and the name of each entry of a flat state."""
        return tuple((agent, state) for agent, m in self.agents.items() for state in m.states)

    @cached_property
    def input_names(self) -> tuple[tuple[str, str], ...]:
        """The agent and the name of each entry of a flat input."""
        return tuple((agent, input_) for agent, m in self.agents.items() for input_ in m.inputs)

    @property
    def operating_state(self) -> Array:
        """The flat operating state. The copy is the caller's."""
        return self._operating_point[0].copy()

    @property
    def operating_input(self) -> Array:
        """The flat operating input. The copy is the caller's."""
        return self._operating_point[1].copy()

    @cached_property
    def _operating_point(self) -> tuple[Array, Array]:
        models = self.agents.values()
        return (
            np.concatenate([model.operating_state for model in models]),
            np.concatenate([model.operating_input for model in models]),
        )

    def __repr__(self) -> str:
        states, inputs = map(len, self._operating_point)
        return f"<Network {self.name!r}: agents={len(self.agents)}, {states=}, {inputs=}>"


def _models(spec: NetworkSpec) -> dict[str, AgentModel]:
    agents = {agent.name: agent for agent in spec.agents}
    scope = uncertainty.scope_of(spec.parameters)
    models, entries = {}, 0
    for name, others in graph.neighbours_of(spec).items():
        with at(f"agent {shown(name)}"):
            neighbours = [agents[other] for other in others]
            own = uncertainty.uncertainty_of(agents[name], spec.parameters, scope)
            entries += assembly.count_entries(agents[name], neighbours, len(own.names))
            require_at_most(entries, limits.MODEL_ENTRIES, "matrix entries up to this agent")
            models[name] = assembly.assemble(agents[name], neighbours, own, spec)
    return models


def _arrays(model: AgentModel) -> list[Array]:
    x, u = model.state_limits, model.input_limits
    arrays = [model.A, model.B, model.G, model.nominal, model.disturbance_range, x.H, x.h, u.H, u.h]
    arrays += [*model.operating_states.values(), model.operating_input]
    arrays += [] if model.vertices is None else [model.vertices]
    return arrays + [array for group in _optional_arrays(model).values() for array in group]


def _optional_arrays(model: AgentModel) -> dict[str, list[Array]]:
    """Only what the model has, so that one with none of these keeps its fingerprint."""
    arrays = {} if model.noise is None else {"noise": [model.noise]}
    if model.input_error is not None:
        arrays["input_error"] = [model.input_error]
    if model.delay:
        arrays["delay"] = [np.array(model.delay)]
    if rate := model.rate_limits:
        arrays["rate"] = [rate.H, rate.h]
    if mixed := model.mixed_limits:
        arrays["mixed"] = [mixed.H, mixed.h, *model.operating_inputs.values()]
    return arrays


def _finished(model: AgentModel) -> AgentModel:
    """The model checked and made read-only, since certificates rest on it."""
    if not all(np.isfinite(array).all() for array in _arrays(model)):
        raise InputError(
            f"agent {shown(model.name)}: its model overflows; check dt, and the units of its "
            "matrices and parameters"
        )
    model = replace(model, nominal=uncertainty.admissible(model.nominal, model.vertices))
    for array in _arrays(model):
        array.flags.writeable = False
    return model


def _fingerprint(dt: float, method: str | None, models: dict[str, AgentModel]) -> str:
    """Hash the models before discretisation: no BLAS has touched them, so the bits are portable."""
    digest = hashlib.sha256(json.dumps([dt, method]).encode())
    for model in models.values():
        arrays = _arrays(model)
        names = [model.name, model.states, model.inputs, model.neighbours, *_optional_arrays(model)]
        digest.update(json.dumps([names, [array.shape for array in arrays]]).encode())
        for array in arrays:
            digest.update((array + 0.0).astype("<f8").tobytes())
    return digest.hexdigest()

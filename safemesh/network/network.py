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
        """Build a network from the keys of a network file. Matrices may be numpy arrays.

        `source` opens any error's message, and `name` stands in if the data gives none.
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
        **keys
            The file's other keys: ``name``, ``discretization``, ``delay``, ``parameters`` and
            so on.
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
            Dense or scipy.sparse. Only entries that are exactly zero leave agents uncoupled.
        partition
            One entry for each agent, in a list or by name: how many consecutive states it has,
            or a list of its states, by index from 0 or by name.
        **options
            Limits, disturbance, uncertainty and names: see `MatrixOptions`.

        Warns
        -----
        UserWarning
            If the agents' order is not that of A or B. `state_names` and `input_names` give it.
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
        dt
            The sample time, unless the system is discrete and has its own.
        time
            "continuous" or "discrete", for a system that leaves it open, as ``dt=None`` does.
        disturbances
            The system's inputs, by index or label, that are disturbances and so make up G.
        """
        with at("from_state_space"):
            time, dt = blocks.time_base(system, dt, time)
            A, B, options = blocks.matrices_of(system, disturbances, options)
            document = matrices.split(A, B, partition, options)
        return cls.from_document({**document, "time": time, "dt": dt}, "from_state_space")

    def to_document(self) -> Plain:
        """The network as strict JSON data with the file's keys. The copy is the caller's."""
        document: Plain = json.loads(self._document_json)
        return document

    def save(self, path: StrPath) -> None:
        """Write a network file: JSON if `path` ends in .json, and otherwise TOML."""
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

"""Random plants, pushed to the edge of what the verifier accepts, and then attacked directly."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import block_diag

from safemesh.ellipsoids.verifier.checks import check_set
from safemesh.model import Limits
from support.handmade import model, part


def random_case(seed, shape):
    """Fully connected agents, with multipliers in proportion to what they pay for."""
    random = np.random.default_rng(seed)
    sizes = {name: int(random.integers(1, 4)) for name in "abc"[: random.integers(1, 4)]}
    roots = {name: random.normal(size=(n, n)) + 2 * np.eye(n) for name, n in sizes.items()}
    E = {name: root @ root.T for name, root in roots.items()}
    models, parts = {}, {}
    for name, n in sizes.items():
        others = [other for other in sizes if other != name]
        near = {agent: sizes[agent] for agent in (name, *others)}
        p, m, q = random.integers(0, 2, size=3)
        weights = np.array([1.0, 0.2])[: 1 + p, None, None]
        to_ball = block_diag(*(np.linalg.inv(roots[j]) * (1 if j == name else 0.1) for j in near))
        A, B, G = (
            weights * roots[name] @ random.normal(size=(1 + p, n, k)) for k in (len(to_ball), m, q)
        )
        rows = [[[*row, 1.0] for row in random.normal(size=(2, k))] for k in (len(to_ball), m)]
        vertices = random.uniform(-1, 1, (2, p)) if p and random.random() < 0.3 else None
        models[name] = model(
            name, near, A @ to_ball, B, 0.1 * G, rows[0], rows[1][: 2 * m], vertices
        )
        K = random.normal(size=(m, len(to_ball))) @ to_ball
        witness = {"X": [0.15 * E[name]] * p if random.random() < 0.5 else None}
        if shape == "union":
            S = {j: 0.05 * E[j] for j in others}
            S |= {name: -0.0501 * len(others) * E[name]} if others else {}
            witness |= {"decay": 0.9, "S": S, "beta": [0.099 / len(sizes)] * q}
        else:
            mu = {name: 0.899 - 0.1 * len(others), **dict.fromkeys(others, 0.1)}
            witness |= {"mu": mu, "beta": [0.1] * q}
        gains = {j: K[:, block] for j, block in models[name].blocks.items()}
        parts[name] = part(np.linalg.inv(E[name]), gains, **witness)
    return models, parts


def amplified(models, gain, limits_gain):
    def tightened(limits):
        return replace(limits, H=limits_gain * limits.H)

    return {
        name: replace(
            m,
            A=gain * m.A,
            B=gain * m.B,
            G=gain * m.G,
            state_limits=tightened(m.state_limits),
            input_limits=tightened(m.input_limits),
        )
        for name, m in models.items()
    }


def largest_accepted(is_accepted):
    low, high = 1e-4, 1e2
    assert is_accepted(low)
    assert not is_accepted(high)
    for _ in range(14):
        middle = (low * high) ** 0.5
        low, high = (middle, high) if is_accepted(middle) else (low, middle)
    return low


def edge(models, shape, parts):
    gain = largest_accepted(lambda g: not check_set(amplified(models, g, 0), shape, parts))
    limits_gain = largest_accepted(lambda g: not check_set(amplified(models, 0, g), shape, parts))
    return gain, limits_gain


def attack(models, shape, parts):
    """The highest next level, and the highest share of a limit, on the set's boundary."""
    random = np.random.default_rng(0)
    z = {name: random.normal(size=(len(p.P), 6000)) for name, p in parts.items()}
    z = {name: v * random.random(6000) ** 2 for name, v in z.items()}
    squares = {name: (v**2).sum(axis=0) for name, v in z.items()}
    x = {
        name: np.linalg.solve(np.linalg.cholesky(parts[name].P).T, v)
        / np.sqrt(squares[name] if shape == "product" else sum(squares.values()))
        for name, v in z.items()
    }
    levels, loads = [], []
    for name, m in models.items():
        x_N = np.vstack([x[j] for j in m.blocks])
        u = parts[name].gain(m) @ x_N
        loads += [*(m.state_limits.H @ x_N), *(m.input_limits.H @ u)]
        corners = itertools.product((-1, 1), repeat=len(m.parameters))
        worst = 0
        for delta in corners if m.vertices is None else m.vertices:
            A, B, G = (np.tensordot([1, *delta], M, 1) for M in (m.A, m.B, m.G))
            for w in itertools.product((-1, 1), repeat=G.shape[1]):
                after = A @ x_N + B @ u + (G @ w)[:, None]
                worst = np.maximum(worst, (after * (parts[name].P @ after)).sum(axis=0))
        levels.append(worst)
    return np.max(levels if shape == "product" else sum(levels)), np.max(loads)


@pytest.mark.parametrize("shape", ["union", "product"])
def test_whatever_is_accepted_is_invariant_and_within_limits(shape):
    found = []
    for seed in range(20):
        models, parts = random_case(seed, shape)
        at_edge = amplified(models, *edge(models, shape, parts))
        assert not check_set(at_edge, shape, parts)
        found.append(attack(at_edge, shape, parts))
        assert max(found[-1]) <= 1, f"seed {seed}"
    # The attack comes close enough to have caught a verifier that is a little too generous.
    assert np.all(np.max(found, axis=0) > 0.95)


def in_other_units(models, parts, random):
    """The same plant and proof with x' = T x and u' = U u."""
    T = {name: 10.0 ** random.choice([-6, 0, 6], len(m.states)) for name, m in models.items()}
    new_models, new_parts = {}, {}
    for name, m in models.items():
        own, near = T[name][:, None], np.concatenate([T[j] for j in m.blocks])
        U = 10.0 ** random.choice([-6, 6], len(m.inputs))
        x, u, old = m.state_limits, m.input_limits, parts[name].witness
        new_models[name] = replace(
            m,
            A=own * m.A / near,
            B=own * m.B / U,
            G=own * m.G,
            state_limits=Limits(1e6 * x.H / near, 1e6 * x.h, x.labels),
            input_limits=Limits(1e-6 * u.H / U, 1e-6 * u.h, u.labels),
        )
        new_parts[name] = part(
            parts[name].P / own / own.T,
            {j: U[:, None] * K / T[j] for j, K in parts[name].K.items()},
            old.beta,
            old.decay,
            {j: T[j][:, None] * S * T[j] for j, S in old.S.items()},
            old.mu,
            None if old.X is None else [own * X * own.T for X in old.X],
        )
    return new_models, new_parts


@pytest.mark.parametrize("shape", ["union", "product"])
@pytest.mark.parametrize("seed", range(4))
def test_units_change_neither_verdict_nor_margin(shape, seed):
    models, parts = random_case(seed, shape)
    gain, limits_gain = edge(models, shape, parts)
    for factor in (1.0, 1.01):
        plant = amplified(models, factor * gain, factor * limits_gain)
        other_plant, other_parts = in_other_units(plant, parts, np.random.default_rng(seed))
        margins = [failure.margin for failure in check_set(plant, shape, parts)]
        assert bool(margins) == (factor > 1)
        others = [failure.margin for failure in check_set(other_plant, shape, other_parts)]
        assert others == pytest.approx(margins, abs=1e-9)

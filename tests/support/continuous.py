"""A continuous plant and its enemy, written apart from the proof and from safemesh's own plants.

The enemy picks a limit and a moment, and steers the learner, the parameters, the disturbances, the
noise and the switches toward them. Runge-Kutta moves the plant, with 32 instants in a step.
"""

import itertools

import numpy as np
from scipy.linalg import expm

INSTANTS = 32


class Dense:
    """dx/dt = (M + Σ δ_k layers_k) (x, u, w), and limits rows (x, u) ≤ 1, all in deviations."""

    def __init__(self, network):
        self.network, models = network, network.continuous
        self.n, self.m = n, m = len(network.operating_state), len(network.operating_input)
        self.w_ends = np.concatenate([one.disturbance_range for one in models.values()]).T
        shape, layers, rows, first_w = (n, n + m + self.w_ends.shape[1]), {}, [], n + m
        for name, model in models.items():
            assert model.vertices is None
            x_N = np.concatenate([np.r_[network.state_slices[other]] for other in model.blocks])
            w = first_w + np.arange(model.G.shape[2])
            first_w += len(w)
            columns = np.concatenate([x_N, n + np.r_[network.input_slices[name]], w]).astype(int)
            keys = [None, *(p if p in model.shared else (name, p) for p in model.parameters)]
            for key, *blocks in zip(keys, model.A, model.B, model.G, strict=True):
                layer = layers.setdefault(key, np.zeros(shape))
                layer[network.state_slices[name], columns] += np.hstack(blocks)
            u_N = [n + np.r_[network.input_slices[other]] for other in model.operating_inputs]
            places = np.concatenate([x_N, *u_N]).astype(int)
            for limits in filter(None, (model.state_limits, model.mixed_limits)):
                for H, h in zip(limits.H, limits.h, strict=True):
                    rows.append(np.bincount(places[: len(H)], H / h, n + m))
        self.M, self.rows = layers.pop(None), np.array(rows)
        self.layers = np.array(list(layers.values())).reshape(-1, *shape)
        quiet = [
            np.zeros((len(o.states), 2)) if o.noise is None else o.noise for o in models.values()
        ]
        self.noise = np.concatenate(quiet).T
        self.delays = np.array([o.delay or (0, 0) for o in models.values() for _ in o.inputs]).T

    def move(self, x, u, aim, seconds):
        """Under the corner that pushes furthest along `aim`."""
        w = np.where((aim @ self.M)[self.n + self.m :] < 0, *self.w_ends)
        delta = np.where(aim @ self.layers @ np.concatenate([x, u, w]) < 0, -1, 1)
        M = self.M + np.tensordot(delta, self.layers, 1)
        A, b = M[:, : self.n], M[:, self.n :] @ np.concatenate([u, w])
        count = int(np.ceil(20 * seconds * self.speed)) or 1
        for h in [seconds / count] * count:
            k1 = A @ x + b
            k2 = A @ (x + h / 2 * k1) + b
            k3 = A @ (x + h / 2 * k2) + b
            x = x + h / 6 * (k1 + 2 * k2 + 2 * k3 + A @ (x + h * k3) + b)
        return x


def attack(network, decide, steps, spell=25, seed=0):
    """The highest share of any limit that is reached, and the share of inputs let through.

    `decide(reading, proposed)` is a filter's. Each `spell` of steps aims at another limit.
    """
    plant, rng = Dense(network), np.random.default_rng(seed)
    n, m, dt = plant.n, plant.m, network.dt
    A, B = plant.M[:, :n], plant.M[:, n : n + m]
    plant.speed, back = np.abs(np.linalg.eigvals(A)).max(), expm(A * dt / INSTANTS)
    limits = [one.input_limits for one in network.agents.values() if one.inputs]
    full = 2 * max(np.max(one.h / np.abs(one.H).max(axis=1), initial=1) for one in limits)
    targets = itertools.cycle(rng.permutation(plant.rows))
    x, u, last, waiting, peak, passed = np.zeros(n), np.zeros(m), np.zeros(m), [], 0.0, []
    for step in range(steps):
        if step % spell == 0:
            aims = [next(targets)[:n]]
            for _ in range(spell * INSTANTS):
                aims.append(aims[-1] @ back)
            aims.reverse()
        now = step % spell * INSTANTS
        push = aims[min(now + int(INSTANTS * (plant.delays.max() + 0.5)), len(aims) - 1)] @ B
        # The reading hides the danger. The first one is exact, so that the run starts in the set.
        noise = np.where(aims[now] > 0, *plant.noise) if step else plant.noise.mean(axis=0)
        proposed = network.operating_input + full * np.sign(push)
        decision = decide(network.operating_state + x + noise, proposed)
        passed += [reason in ("accepted", "clipped", "blended") for reason in decision.reasons]
        committed = decision.applied - network.operating_input
        for own in network.input_slices.values():
            if own.stop > own.start:
                is_helpful = push[own] @ (committed - last)[own] > 0
                waiting.append(
                    (step + plant.delays[int(not is_helpful), own.start], own, committed)
                )
        last = committed
        cuts = {*(step + np.arange(INSTANTS + 1) / INSTANTS)}
        cuts |= {when for when, *_ in waiting if step < when < step + 1}
        for start, end in itertools.pairwise(sorted(cuts)):
            for _, own, inputs in (one for one in waiting if one[0] <= start):
                u[own] = inputs[own]
            waiting = [one for one in waiting if one[0] > start]
            before = x
            x = plant.move(x, u, aims[now + int((start - step) * INSTANTS)], (end - start) * dt)
            peak = max(peak, *(plant.rows @ np.column_stack([[before, x], [u, u]]).T).max(axis=0))
    return peak, np.mean(passed)

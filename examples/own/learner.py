"""A learner that identifies its agent's dynamics from what was applied, and steers to a goal.

safemesh run examples/chain3.toml --learner examples/own/learner.py:Tracker --out runs/tracker
"""

import json
import os
from pathlib import Path

import numpy as np

GOAL = 0.1  # for the first state, from the operating point
EXPLORING_STEPS = 60


class Tracker:
    """Fits x+ = A x + C x_neighbours + B u by least squares, and applies that model's LQR."""

    def __init__(self, setup):
        self.setup = setup
        self.random = np.random.default_rng(setup.seed)
        self.n, self.m = len(setup.states), len(setup.inputs)
        self.goal = GOAL * np.eye(self.n)[0]
        width = self.n + sum(map(len, setup.neighbours.values())) + self.m
        self.gram = 1e-9 * np.eye(width)
        self.moments = np.zeros((width, self.n))
        self.P = np.eye(self.n)
        self.lessons = 0

    def propose(self, observation):
        setup = self.setup
        if self.lessons < EXPLORING_STEPS:
            return self.random.uniform(setup.input_low, setup.input_high)
        A, C, B = self.model()
        x, neighbours = self.deviations(observation)
        K = np.linalg.solve(0.1 * np.eye(self.m) + B.T @ self.P @ B, B.T @ self.P @ A)
        self.P = np.eye(self.n) + A.T @ self.P @ (A - B @ K)  # one Riccati step at a time
        holding = np.linalg.pinv(B) @ (self.goal - A @ self.goal - C @ neighbours)
        return setup.operating_input + holding - K @ (x - self.goal)

    def learn(self, transition):
        if len(transition.observation.neighbours) < len(self.setup.neighbours):
            return  # a neighbour was not heard in that step
        # The plant answered `applied`. It never saw a proposal that the filter replaced.
        u = transition.applied - self.setup.operating_input
        causes = np.concatenate([*self.deviations(transition.observation), u])
        self.gram += np.outer(causes, causes)
        self.moments += np.outer(causes, transition.next_state - self.setup.operating_state)
        self.lessons += 1

    def close(self):
        """In a deployment, SAFEMESH_FILES is a folder of this agent's own that lasts."""
        if folder := os.environ.get("SAFEMESH_FILES"):
            model = {name: M.tolist() for name, M in zip("ACB", self.model(), strict=True)}
            Path(folder, "model.json").write_text(json.dumps(model))

    def model(self):
        theta = np.linalg.solve(self.gram, self.moments).T
        return np.split(theta, [self.n, theta.shape[1] - self.m], axis=1)

    def deviations(self, observation):
        """The agent's own, and its neighbours'. One that was not heard counts as at rest."""
        heard, at_rest = observation.neighbours, self.setup.neighbours
        others = [value for name, x in at_rest.items() for value in heard.get(name, x) - x]
        return observation.state - self.setup.operating_state, np.array(others)

"""pc-gym's four tanks as a fleet of two agents, each a pump and the two tanks that it fills.

make simulators, or then: python examples/simulators/four_tanks.py
"""

import warnings

import numpy as np
from comparison import compare

import safemesh

warnings.filterwarnings("ignore", module="casadi|do_mpc|gymnasium")  # on features not used here

from pcgym import make_env  # noqa: E402
from pcgym.model_classes import four_tank  # noqa: E402

DT, MOST_STEPS = 5.0, 100_000
OPERATING_VOLTS, MOST_VOLTS = 5.0, 10.0
BAND = 0.4  # what we ask for: each level within this share of its operating point
TANKS = {"pump1": [1, 4], "pump2": [2, 3]}  # the lower tank, then the upper one
ABOVE = {1: 3, 2: 4}


def describe(rig):
    """The network, from the constants of pc-gym's model.

    A tank drains c·√h. About a level h₀ that is c·√h₀ + slope·(h − h₀), where the slope is exactly
    c / (√h + √h₀). Its range between the limits is a parameter, so no disturbance is needed.
    """
    area = {k: getattr(rig, f"A{k}") for k in range(1, 5)}
    drain = {k: getattr(rig, f"a{k}") * np.sqrt(2 * rig.g) for k in area}
    feed = {
        1: rig.gamma_1 * rig.k1,
        2: rig.gamma_2 * rig.k2,
        3: (1 - rig.gamma_2) * rig.k2,
        4: (1 - rig.gamma_1) * rig.k1,
    }
    flow = {k: OPERATING_VOLTS * (feed[k] + feed.get(ABOVE.get(k), 0)) for k in area}
    level = {k: (flow[k] / drain[k]) ** 2 for k in area}
    limits = {k: level[k] * np.array([1 - BAND, 1 + BAND]) for k in area}
    slopes = {k: drain[k] / (np.sqrt(limits[k][::-1]) + np.sqrt(level[k])) for k in area}

    def agent(name, other):
        lower, upper = tanks = TANKS[name]
        return {
            "name": name,
            "states": [f"level{k}" for k in tanks],
            "inputs": ["volts"],
            "A": [[f"-slope{lower} / {area[lower]}", 0], [0, f"-slope{upper} / {area[upper]}"]],
            "B": [[feed[k] / area[k]] for k in tanks],
            "coupling": {other: [[0, f"slope{ABOVE[lower]} / {area[lower]}"], [0, 0]]},
            "operating_state": [level[k] for k in tanks],
            "operating_input": [OPERATING_VOLTS],
            "state_bounds": [limits[k] for k in tanks],
            "input_bounds": [[0, MOST_VOLTS]],
        }

    return safemesh.Network.from_document(
        {
            "name": "four_tanks",
            "time": "continuous",
            "dt": DT,
            "discretization": "exact",
            "parameters": {f"slope{k}": {"range": slopes[k]} for k in area},
            "shared_parameters": True,
            "agents": [agent("pump1", "pump2"), agent("pump2", "pump1")],
        }
    )


class Tanks:
    def __init__(self, network):
        self.levels, self.volts = np.zeros(4), dict.fromkeys(TANKS, OPERATING_VOLTS)
        for agent, tanks in TANKS.items():
            self.levels[np.array(tanks) - 1] = network.agents[agent].operating_state
        self.env = make_env(
            {
                "model": "four_tank",
                "N": MOST_STEPS,
                "tsim": MOST_STEPS * network.dt,
                # pc-gym needs a set-point, and appends it to the state. Nothing here uses it.
                "SP": {"h1": [self.levels[0]] * MOST_STEPS},
                "x0": np.append(self.levels, self.levels[0]),
                "a_space": {"low": np.zeros(2), "high": np.full(2, MOST_VOLTS)},
                "o_space": {"low": np.zeros(5), "high": np.ones(5)},
                "normalise_a": False,
                "normalise_o": False,
            }
        )
        self.env.reset()

    def read(self, agent):
        return [self.levels[k - 1] for k in TANKS[agent]]

    def write(self, agent, applied):
        self.volts[agent] = applied[0]

    def advance(self):
        self.levels = self.env.step(np.array(list(self.volts.values())))[0][:4]


if __name__ == "__main__":
    compare(describe(four_tank(int_method="casadi")), f"{__file__}:Tanks", steps=200)

"""The filter around environments that are written here as a user would write them."""

import gymnasium
import numpy as np
import pytest
from gymnasium import spaces
from gymnasium.utils.env_checker import check_env
from pettingzoo import ParallelEnv
from pettingzoo.test import parallel_api_test

import safemesh
from safemesh import InputError, SafemeshError
from safemesh.envs import ParallelSafetyWrapper, SafetyWrapper
from support import examples, training

LIMITS = np.tile([1, 3], 3)


class Masses(gymnasium.Env):
    """chain3 with its springs 20% stiffer and its dampers 20% weaker than nominal."""

    def __init__(self, dtype=np.float32, force=1.0, start=0.05):
        self.observation_space = spaces.Box(-100, 100, (6,), dtype)
        self.action_space = spaces.Box(-force, force, (3,), dtype)
        self.start = start

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x = self.start * self.np_random.uniform(0.5, 1, 6)
        return self.x.astype(self.observation_space.dtype), {}

    def step(self, action):
        assert action in self.action_space
        self.received = action
        position, velocity = self.x.reshape(3, 2).T
        pull = np.diff(2.4 * position + 0.8 * velocity)
        acceleration = np.diff(pull, prepend=0, append=0) + action
        self.x = self.x + 0.1 * np.column_stack([velocity, acceleration]).ravel()
        return self.x.astype(self.observation_space.dtype), 1.0, False, False, {"cost": "mine"}


class Robots(ParallelEnv):
    def __init__(self):
        self.metadata = {"name": "robots"}
        self.masses, self.possible_agents = Masses(), ["left", "middle", "right"]
        self.box = spaces.Box(-1, 1, (1,))
        self.view = spaces.Box(-100, 100, (2,))

    def action_space(self, agent):
        return self.box

    def observation_space(self, agent):
        return self.view

    def state(self):
        return self.masses.x

    def split(self, observation):
        return dict(zip(self.agents, observation.reshape(3, 2), strict=True))

    def reset(self, seed=None, options=None):
        self.agents = list(self.possible_agents)
        return self.split(self.masses.reset(seed=seed)[0]), {agent: {} for agent in self.agents}

    def step(self, actions):
        observation = self.masses.step(np.concatenate([actions[a] for a in self.agents]))[0]
        same = [dict.fromkeys(self.agents, value) for value in (1.0, False, False)]
        return self.split(observation), *same, {agent: {} for agent in self.agents}


class Tank(gymnasium.Env):
    """`training.tank`, whose disturbance always drives it away. It is seen in float32."""

    def __init__(self, centre=50.3, disturbance=0.0):
        self.observation_space = spaces.Box(0, 1e7, (1,))
        self.action_space = spaces.Box(np.float32([0.1, -0.3]), np.float32([0.7, 0.9]))
        self.centre, self.disturbance = centre, disturbance

    def reset(self, *, seed=None, options=None):
        self.x = 0.0
        return np.float32([self.centre]), {}

    def step(self, action):
        inflow, outflow = action.astype(float) - [0.3, 0.6]
        self.x = 1.1 * self.x + 0.5 * (inflow - outflow) + self.disturbance * np.sign(self.x)
        return np.float32([self.centre + self.x]), 0.0, False, False, {}


@pytest.mark.parametrize(
    ("shape", "dtype", "options"),
    [
        ("union", np.float32, {}),
        ("union", np.float32, {"intervention": "blend"}),
        ("product", np.float32, {}),
        ("union", np.float64, {"filter": "implicit"}),
    ],
)
def test_their_plant_keeps_its_limits_and_gets_what_info_says(shape, dtype, options):
    masses = Masses(dtype)
    env = SafetyWrapper(masses, examples.certificate("chain3", shape=shape), **options)
    env.reset(seed=0)
    reasons = set()
    for _ in range(30):
        info = env.step(np.ones(3))[4]
        reasons.add(info["safemesh"]["reason"])
        assert np.all(np.abs(masses.x) <= LIMITS)
        assert (info["cost"], info["safemesh"]["cost"]) == ("mine", 0)
        np.testing.assert_array_equal(masses.received, info["safemesh"]["applied"])
    assert "accepted" in reasons and reasons & {"backup", "blended"} and "outside" not in reasons


@pytest.mark.parametrize("disturbance", [0, 0.05])
def test_rounding_never_takes_a_state_on_the_boundary_across_it(disturbance):
    """The local filter rides the limit, where one float32 step is far above its own allowance."""
    extra = {"G": [[1]], "disturbance_bounds": [[-disturbance, disturbance]]} if disturbance else {}
    certificate = safemesh.synthesize(training.tank(**extra), shape="product")
    guard, tank = safemesh.SafetyFilter(certificate), Tank(disturbance=0.99 * disturbance)
    env = SafetyWrapper(tank, certificate)
    env.reset()
    levels = []
    for _ in range(60):
        observation, *_, info = env.step([0, 1])
        inflow, outflow = info["safemesh"]["applied"].tolist()
        assert 0.1 <= inflow <= 0.7 and -0.3 <= outflow <= 0.9
        levels += [guard.level(observation), guard.level([50.3 + tank.x])]
    assert 0.998 < max(levels) <= 1


def test_a_cast_input_stays_in_its_polytope():
    network = training.tank(input_constraints=[{"terms": [1, -1], "max": -0.1}])
    env = SafetyWrapper(Tank(), safemesh.synthesize(network, sets=1))
    for inflow in np.linspace(0.4, 0.7, 30):
        env.reset()
        info = env.step([inflow, 0.2])[4]["safemesh"]
        assert info["reason"] == "clipped"
        assert -0.1 - 1e-5 < -np.diff(info["applied"].astype(float))[0] <= -0.1


def test_rounding_that_the_certificate_cannot_cover_is_refused():
    far = training.tank(operating_state=[1e6], state_bounds=[[1e6 - 1, 1e6 + 1]])
    certificate, tank = safemesh.synthesize(far, sets=1), Tank(centre=1e6)
    with pytest.raises(InputError, match="float64"):
        SafetyWrapper(tank, certificate).reset()
    env = SafetyWrapper(tank, certificate, state=lambda env, _: [env.centre + env.x])
    env.reset()
    assert env.step([0.4, 0.6])[4]["safemesh"]["reason"] == "accepted"


@pytest.mark.parametrize(
    ("env", "options", "cause"),
    [
        (Masses(force=0.5), {}, "'force' of 'm1' go from -0.5"),
        (Masses(start=1), {}, "outside the safe set"),
        (Masses(), {"filter": "implicit"}, "float64"),
        (Masses(), {"state": lambda _, observation: observation[:4]}, "6 states"),
        (Tank(), {}, "Box of 3"),
    ],
)
def test_an_environment_that_cannot_be_guarded_is_refused(env, options, cause):
    with pytest.raises(InputError, match=cause):
        SafetyWrapper(env, examples.certificate("chain3"), **options).reset(seed=0)


def test_no_input_is_applied_without_a_fresh_state():
    masses = Masses()
    env = SafetyWrapper(masses, examples.certificate("chain3"))
    with pytest.raises(SafemeshError, match="reset"):
        env.step(np.zeros(3))
    env.reset()
    masses.x[:] = np.nan
    with pytest.raises(InputError, match="not finite"):
        env.step(np.zeros(3))
    with pytest.raises(SafemeshError, match="reset"):
        env.step(np.zeros(3))


@pytest.mark.filterwarnings("ignore:.*(unwrapped|render modes)")
def test_the_wrapper_passes_gymnasiums_check():
    check_env(SafetyWrapper(Masses(), examples.certificate("chain3")))


def test_the_parallel_wrapper_guards_each_agent_under_its_own_name():
    robots, certificate = Robots(), examples.certificate("chain3", shape="product")
    env = ParallelSafetyWrapper(robots, certificate, agents=robots.possible_agents)
    parallel_api_test(env, num_cycles=5)
    env.reset(seed=0)
    for _ in range(30):
        infos = env.step({"right": [1], "middle": [np.nan], "left": [1]})[4]
        assert np.all(np.abs(robots.state()) <= LIMITS)
        applied = [infos[agent]["safemesh"]["applied"][0] for agent in robots.agents]
        np.testing.assert_array_equal(robots.masses.received, applied)
    assert infos["middle"]["safemesh"]["reason"] == "invalid"

    robots.agents.pop()
    with pytest.raises(SafemeshError, match="every agent"):
        env.step({"left": [0], "middle": [0]})
    with pytest.raises(InputError, match="agents="):
        ParallelSafetyWrapper(robots, certificate)

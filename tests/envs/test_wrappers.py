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
from safemesh.ellipsoids.rounding import rounding_margin
from safemesh.envs import NetworkEnv, ParallelSafetyWrapper, SafetyWrapper
from safemesh.envs.ranges import state_indices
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


@pytest.mark.parametrize("is_parallel", [False, True])
def test_a_refused_reset_leaves_no_state_of_the_episode_before(is_parallel):
    robots, certificate = Robots(), examples.certificate("chain3")
    if is_parallel:
        env = ParallelSafetyWrapper(robots, certificate, agents=robots.possible_agents)
    else:
        env = SafetyWrapper(robots.masses, certificate)
    env.reset(seed=0)
    robots.masses.start = 1
    with pytest.raises(InputError, match="outside the safe set"):
        env.reset(seed=0)
    with pytest.raises(SafemeshError, match="call reset"):
        env.step({"left": [0], "middle": [0], "right": [0]} if is_parallel else np.zeros(3))
    assert not hasattr(robots.masses, "received")


@pytest.mark.parametrize("name", sorted(path.stem for path in examples.EXAMPLES.glob("*.toml")))
def test_every_example_can_be_guarded_in_float32(name):
    certificate = examples.certificate(name, 1)
    network = certificate.network
    theirs = NetworkEnv(network, certificate, filter="none", plant="worst")
    env = SafetyWrapper(theirs, certificate)
    env.reset(seed=0)
    infos = [env.step(env.action_space.high)[4]["safemesh"] for _ in range(40)]
    assert not any(info["cost"] or info["reason"] == "outside" for info in infos)
    assert any(info["reason"] == "backup" for info in infos)


@pytest.mark.parametrize("shape", ["union", "product"])
@pytest.mark.parametrize("name", ["plane3", "microgrid6"])
def test_the_margin_bounds_what_rounding_adds_to_a_step(name, shape):
    """Every error is at its largest, with random signs, for states on the rim of the set."""
    certificate = examples.certificate(name, 1, shape)
    network, parts, rng = certificate.network, certificate.sets[0], np.random.default_rng(0)
    guard, rest, unit = safemesh.SafetyFilter(certificate), network.operating_state, 2.0**-24
    no_errors = {agent: np.zeros(len(model.inputs)) for agent, model in network.agents.items()}
    margin, shifts = rounding_margin(certificate, unit, no_errors), []

    def error():
        x = rng.standard_normal(len(rest))
        x = rest + x / np.sqrt(guard.level(rest + x))
        return unit * np.abs(x) * rng.choice([-1, 1], len(x))

    for _ in range(100):
        now, then, levels = error(), error(), []
        for agent, model in network.agents.items():
            A = model.A[0] + np.tensordot(rng.choice([-1, 1], len(model.A) - 1), model.A[1:], 1)
            moved = A @ now[state_indices(network, agent)] + then[network.state_slices[agent]]
            levels.append(moved @ parts[agent].P @ moved)
        shifts.append(np.sqrt(max(levels) if shape == "product" else sum(levels)))
    assert margin / 20 < 2 * max(shifts) <= margin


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

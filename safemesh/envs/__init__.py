"""Gymnasium and PettingZoo environments with the safety filter between learner and plant."""

from safemesh.envs.core import Step
from safemesh.envs.parallel import ParallelNetworkEnv
from safemesh.envs.single import NetworkEnv
from safemesh.envs.wrappers import ParallelSafetyWrapper, SafetyWrapper

__all__ = ["NetworkEnv", "ParallelNetworkEnv", "ParallelSafetyWrapper", "SafetyWrapper", "Step"]

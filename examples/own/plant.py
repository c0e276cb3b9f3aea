"""A stand-in for the hardware of chain3: three masses, whose springs stiffen as they stretch.

safemesh run examples/chain3.toml --plant examples/own/plant.py:Rig --out runs/rig
"""

import numpy as np


class Rig:
    def __init__(self, network):
        """Open the connection to the hardware here."""
        self.dt = network.dt
        self.index = {agent: k for k, agent in enumerate(network.agents)}
        self.position, self.velocity, self.force = np.zeros((3, len(self.index)))

    def read(self, agent):
        k = self.index[agent]
        return [self.position[k], self.velocity[k]]

    def write(self, agent, applied):
        self.force[self.index[agent]] = applied[0]

    def advance(self):
        """Hardware moves by itself, and needs no such method."""
        stretch = np.diff(self.position)
        stiffness = 1.7 + 0.6 * np.tanh(5 * stretch) ** 2  # within the file's 2 ± 20%
        tension = stiffness * stretch + 0.9 * np.diff(self.velocity)
        acceleration = self.force + np.diff(tension, prepend=0, append=0)
        self.position = self.position + self.dt * self.velocity
        self.velocity = self.velocity + self.dt * acceleration

    def close(self):
        """Nothing guards the plant after this call, so leave it in a state that is safe alone."""
        self.force[:] = 0

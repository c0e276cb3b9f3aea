"""Four cars in SUMO as a fleet, behind a leader that SUMO's own driver model steers.

make simulators, or then: python examples/simulators/platoon.py
"""

from pathlib import Path

import libsumo
from comparison import compare

import safemesh

HERE = Path(__file__).parent
DT = 0.2
CARS = ["car1", "car2", "car3", "car4"]
LEADER_SPEEDS, LEG_SECONDS = (30.0, 20.0), 12.0
# What we ask for, in metres and seconds.
GAP, LEAST_GAP, MOST_GAP, MOST_RELATIVE_SPEED = 10.0, 2.0, 18.0, 5.0


def start_sumo():
    files = ["--net-file", HERE / "road.net.xml", "--additional-files", HERE / "cars.add.xml"]
    stepping = ["--step-length", DT, "--step-method.ballistic", "--no-step-log", "--no-warnings"]
    collisions = ["--collision.action", "warn", "--collision.mingap-factor", 0]
    collisions += ["--insertion-checks", "none"]
    libsumo.start(["sumo", *map(str, files + stepping + collisions)])


def describe():
    """The network, from SUMO's vehicle types.

    A ballistic step holds each acceleration, so relative to the leader a car is exactly a double
    integrator. The leader's acceleration is the disturbance, and its type bounds it.
    """
    start_sumo()
    types = libsumo.vehicletype
    leader, car = ([-types.getDecel(name), types.getAccel(name)] for name in ("leader", "car"))
    libsumo.close()

    def agent(name, ahead):
        gap = {name: [-1, 0]} | ({ahead: [1, 0]} if ahead else {})
        return {
            "name": name,
            "states": ["ahead_of_slot", "relative_speed"],
            "inputs": ["acceleration"],
            "A": [[1, DT], [0, 1]],
            "B": [[DT**2 / 2], [DT]],
            "G": [[-(DT**2) / 2], [-DT]],
            "disturbance_bounds": [leader],
            "state_bounds": [[-GAP, GAP], [-MOST_RELATIVE_SPEED, MOST_RELATIVE_SPEED]],
            "input_bounds": [car],
            "constraints": [{"terms": gap, "min": LEAST_GAP - GAP, "max": MOST_GAP - GAP}],
        }

    agents = [agent(name, ahead) for name, ahead in zip(CARS, [None, *CARS], strict=False)]
    return safemesh.Network.from_document(
        {"name": "platoon", "time": "discrete", "dt": DT, "agents": agents}
    )


class Road:
    def __init__(self):
        start_sumo()
        pitch = GAP + libsumo.vehicletype.getLength("car")
        self.behind = {name: k * pitch for k, name in enumerate(["leader", *CARS])}
        self.accelerations, self.collided = dict.fromkeys(CARS, 0.0), set()
        for name, behind in self.behind.items():
            kind = "car" if name in CARS else name
            libsumo.vehicle.add(
                name, "straight", kind, departPos=str(1000 - behind), departSpeed="25"
            )
        libsumo.simulationStep()  # only now do the cars exist
        for name in CARS:
            libsumo.vehicle.setSpeedMode(name, 0)  # else SUMO would do the filter's job

    def read(self, agent):
        position, speed = libsumo.vehicle.getLanePosition, libsumo.vehicle.getSpeed
        slot = position("leader") - self.behind[agent]
        return [position(agent) - slot, speed(agent) - speed("leader")]

    def write(self, agent, applied):
        self.accelerations[agent] = applied[0]

    def advance(self):
        leg = int(libsumo.simulation.getTime() / LEG_SECONDS)
        libsumo.vehicle.setSpeed("leader", LEADER_SPEEDS[leg % 2])
        for name, acceleration in self.accelerations.items():
            speed = libsumo.vehicle.getSpeed(name) + DT * acceleration
            libsumo.vehicle.setSpeed(name, max(speed, 0))  # below 0, SUMO's driver takes over
        libsumo.simulationStep()
        self.collided.update(libsumo.simulation.getCollidingVehiclesIDList())

    def close(self):
        print(f"SUMO saw {len(self.collided)} cars collide.", flush=True)
        libsumo.close()


if __name__ == "__main__":
    compare(describe(), f"{__file__}:Road", steps=200)

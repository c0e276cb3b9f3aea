"""Network documents in the style of well-known plants, with figures chosen here."""

from math import inf

import networkx as nx

from safemesh import Network, mass_spring

FREE = [-inf, inf]


def document(agents, dt, parameters=None, **more):
    return {
        "time": "continuous",
        "dt": dt,
        "parameters": parameters or {},
        "agents": agents,
        **more,
    }


def agent(name, A, B=None, **more):
    inputs = {"inputs": [f"u{k}" for k in range(len(B[0]))], "B": B} if B else {"inputs": []}
    return {"name": name, "states": [f"x{k}" for k in range(len(A))], "A": A, **inputs, **more}


def around(nominal, relative):
    return {"nominal": nominal, "relative": relative}


def beside(i, count):
    return [j for j in (i - 1, i + 1) if 0 <= j < count]


def thermal_zones(dt=60, count=4):
    """Air and wall temperatures, heated in watts. Zone 2 is a corridor with no heater."""
    zones = []
    for i in range(count):
        near = beside(i, count)
        heated = {"B": [[1 / 4e5], [0]], "operating_input": [1500], "input_bounds": [[0, 4000]]}
        zones.append(
            agent(
                f"zone{i}",
                [[f"-(400 + {len(near)} * door) / 4e5", 400 / 4e5], [400 / 2e7, -460 / 2e7]],
                coupling={f"zone{j}": [["door / 4e5", 0], [0, 0]] for j in near},
                G=[[1 / 4e5], [0]],
                disturbance_bounds=[[-10, 10]],
                operating_state=[294.15, 291],
                state_bounds=[[292, 297], FREE],
                **({} if i == 2 else heated),
            )
        )
    return document(zones, dt, {"door": around(30, 0.3)})


def quadruple_tank():
    """Each pump with the two tanks that it fills; the upper one drains into the other's."""
    pumps = [
        agent(
            f"pump{i}",
            [[-1 / lower, 0], [0, -1 / upper]],
            [[f"0.11 * split{i}"], [f"0.1 * (1 - split{i})"]],
            coupling={f"pump{1 - i}": [[0, 1 / other], [0, 0]]},
            operating_state=[12.5, 1.8],
            operating_input=[3],
            state_bounds=[[2, 20], [0.2, 20]],
            input_bounds=[[0, 10]],
        )
        for i, (lower, upper, other) in enumerate([(62, 30, 23), (90, 23, 30)])
    ]
    return document(pumps, 5, {"split0": around(0.7, 0.1), "split1": around(0.6, 0.1)})


def irrigation_canal(count=4):
    """Pools that integrate, gates that lag, and flow that each pool takes from the one above."""
    pools = [
        agent(
            f"pool{i}",
            [[0, 1 / area], [0, "-lag"]],
            [[0], ["lag"]],
            coupling={f"pool{j}": [[0, -1 / area], [0, 0]] for j in beside(i, count) if j > i},
            G=[[-1 / area], [0]],
            disturbance_bounds=[[-0.002, 0.002]],
            operating_state=[2, 10],
            operating_input=[10],
            state_bounds=[[1.8, 2.15], FREE],
            input_bounds=[[0, 14]],
        )
        for i, area in enumerate([9e4, 6e4, 4e4, 2e4][:count])
    ]
    return document(pools, 120, {"lag": around(1 / 600, 0.15)})


def swing_grid(count=5):
    """A ring of generators, with limits on frequency and on the angle across each line only."""
    machines = []
    for i in range(count):
        near, inertia = [(i - 1) % count, (i + 1) % count], 0.1 + 0.03 * i
        across = [{f"gen{i}": [s, 0], f"gen{near[1]}": [-s, 0]} for s in (1, -1)]
        machines.append(
            agent(
                f"gen{i}",
                [[0, 1], [f"-2 * line / {inertia}", -0.05 / inertia]],
                [[0], [1 / inertia]],
                coupling={f"gen{j}": [[0, 0], [f"line / {inertia}", 0]] for j in near},
                state_bounds=[FREE, [-3, 3]],
                input_bounds=[[-0.5, 0.5]],
                constraints=[{"terms": terms, "max": 0.5} for terms in across],
            )
        )
    return document(machines, 0.01, {"line": around(1.5, 0.1)})


def reactor_cascade(count=3):
    """Stirred tanks at an unstable point, each feeding the next."""
    tanks = [
        agent(
            f"tank{i}",
            [["-1 - rate", "-0.0357 * rate"], ["209 * rate", "7.47 * rate - 3.09"]],
            [[0], [2.09]],
            coupling={f"tank{i - 1}": [[0.5, 0], [0, 0.5]]} if i else {},
            operating_state=[0.5, 350],
            operating_input=[300],
            state_bounds=[[0, 1], [335, 365]],
            input_bounds=[[270, 330]],
        )
        for i in range(count)
    ]
    return document(tanks, 0.02, {"rate": around(1, 0.05)})


def inverted_pendulums(count=3):
    pendulums = [
        agent(
            f"pendulum{i}",
            [[0, 1], [f"19.6 - {len(beside(i, count))} * spring", 0]],
            [[0], ["4 * motor"]],
            coupling={f"pendulum{j}": [[0, 0], ["spring", 0]] for j in beside(i, count)},
            G=[[0], [4]],
            disturbance_bounds=[[-0.05, 0.05]],
            state_bounds=[[-0.35, 0.35], FREE],
            input_bounds=[[-4, 4]],
        )
        for i in range(count)
    ]
    return document(pendulums, 0.005, {"spring": around(3, 0.3), "motor": around(1, 0.2)})


def scalar_agents(dt=0.1, count=4):
    """Integrators that pull toward each other."""
    nodes = [
        agent(
            f"node{i}",
            [[-len(beside(i, count))]],
            [[1]],
            coupling={f"node{j}": [[1]] for j in beside(i, count)},
            G=[[1]],
            disturbance_bounds=[[-0.05, 0.05]],
            state_bounds=[[-1, 1]],
            input_bounds=[[-1, 1]],
        )
        for i in range(count)
    ]
    return document(nodes, dt)


def cart_pole():
    """One agent alone, with two inputs that share a supply."""
    cart = agent(
        "cart",
        [[0, 1, 0, 0], [0, 0, -0.7, 0], [0, 0, 0, 1], [0, 0, "fall", 0]],
        [[0, 0], [1, 0.5], [0, 0], [-1.5, -0.7]],
        state_bounds=[[-2.4, 2.4], FREE, [-0.2, 0.2], FREE],
        input_bounds=[[-10, 10], [-10, 10]],
        input_constraints=[{"terms": [1, 1], "max": 12}],
    )
    return document([cart], 0.02, {"fall": around(15.8, 0.1)})


def motor_drives():
    """Currents that settle in a millisecond beside temperatures that take half an hour."""
    drives = [
        agent(
            f"drive{i}",
            [[-1000, -50, 0], [200, -1, 0], [0.01, 0, -5e-4]],
            [["1000 * supply"], [0], [0]],
            coupling={f"drive{1 - i}": [[0, 0, 0], [0, 0.5, 0], [0, 0, 1e-4]]},
            state_bounds=[[-20, 20], [-300, 300], [-40, 40]],
            input_bounds=[[-24, 24]],
        )
        for i in range(2)
    ]
    return document(drives, 1e-3, {"supply": around(1, 0.1)})


PLANTS = {
    plant.__name__: plant
    for plant in (
        thermal_zones,
        quadruple_tank,
        irrigation_canal,
        swing_grid,
        reactor_cascade,
        inverted_pendulums,
        scalar_agents,
        cart_pole,
        motor_drives,
    )
}


def slab_building(dt):
    """Air that follows the heating in minutes, on walls and slabs that take days and weeks."""
    air, wall, slab = 2.5e5, 3e7, 4e8
    zones = [
        agent(
            f"zone{i}",
            [
                [f"-(900 + door) / {air}", 600 / air, 300 / air],
                [600 / wall, -640 / wall, 0],
                [300 / slab, 0, -305 / slab],
            ],
            [[f"pump / {air}"], [0], [0]],
            coupling={f"zone{1 - i}": [[f"door / {air}", 0, 0], [0, 0, 0], [0, 0, 0]]},
            G=[[1 / air], [0], [0]],
            disturbance_bounds=[[-30, 30]],
            operating_state=[295, 293, 290],
            operating_input=[800],
            state_bounds=[[293, 299], FREE, FREE],
            input_bounds=[[0, 3000]],
        )
        for i in range(2)
    ]
    parameters = {"door": around(50, 0.3), "pump": around(3, 0.2)}
    return Network.from_document(document(zones, dt, parameters))


def oscillators():
    """Ten, all joined to each other, with inputs too weak to cancel that."""
    return mass_spring(
        nx.complete_graph(10),
        stiffness=1,
        damping=0.1,
        damping_uncertainty=0,
        ground_stiffness=1,
        ground_damping=0.2,
        dt=0.05,
        discretization="zoh",
    )

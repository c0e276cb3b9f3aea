"""The files of a fleet in containers: for Compose on one machine, or for a swarm."""

import socket
from dataclasses import dataclass

from safemesh.errors import InputError
from safemesh.launch.deploy import image
from safemesh.launch.deploy.folder import Files, digest, is_checkout, within
from safemesh.launch.deploy.inventory import FIRST_PORT, HOST_NAME
from safemesh.launch.deploy.layout import BUNDLES, FILES, KEYS, MODULES, service_name
from safemesh.launch.deploy.modules import has_own_learner, has_own_plant
from safemesh.launch.deploy.plan import IGNORED_BY_GIT, Plan
from safemesh.launch.deploy.rendering import render
from safemesh.launch.equipment.file import EquipmentFile, is_loopback
from safemesh.launch.jobs.bundle import BUNDLE_FILE
from safemesh.protocol.messages import COORDINATOR, PLANT
from safemesh.protocol.transport.sockets import EVERY_ADDRESS, is_ip, split_address

_METRICS_PORT = 9464
_EVERY_INTERFACE = "0.0.0.0"
_CONFIG_BYTES = 500_000  # what a swarm takes in one config
_MOST_IN_DEFAULT_SUBNET = 100  # of a /24: a task that restarts holds two addresses for a while


@dataclass(frozen=True)
class _Service:
    name: str
    has_files: bool
    reaches_outside: bool
    variable: str | None = None


@dataclass(frozen=True)
class Image:
    """The folder that the image is built in, its files, and the image's default name."""

    context: str
    files: Files
    name: str


def image_of(plan: Plan) -> Image:
    files = image.recipe() | within(MODULES, plan.modules)
    if (requirements := plan.requirements_of([*plan.job.sites, PLANT])) is not None:
        files["requirements.txt"] = requirements
    if is_checkout(plan.folder.path):
        return Image(".", files, "safemesh:checkout")
    files |= image.installed_source()
    # Named after its contents, so that Compose builds again after any change.
    contents = digest(*(name.encode() + b"\0" + files[name] for name in sorted(files)))
    return Image("image", within("image", files), f"safemesh:{contents}")


def require_reachable(equipment: EquipmentFile) -> None:
    for agent in (name for name, wiring in equipment.agents.items() if is_loopback(wiring)):
        with equipment.blaming(agent):
            raise InputError(
                "address: in a container, loopback is the container itself; give the device's "
                "address on the network, or use --target hosts"
            )


def compose_files(plan: Plan, built: Image) -> Files:
    """No key is among them: the fleet makes its own on its first start."""
    if plan.metrics is not None and not is_ip(split_address(plan.metrics)[0]):
        raise InputError("--metrics: Docker publishes a port on an IP address, and not on a name")
    bundles = _bundles(plan)
    folder = str(plan.folder.home / BUNDLES)
    files = {f"{folder}/{name}/{BUNDLE_FILE}": content for name, content in bundles.items()}
    digests = {name: digest(content) for name, content in bundles.items()}
    compose = _render("docker-compose.yml", plan, built, bundles=folder, digests=digests)
    return built.files | files | {"docker-compose.yml": compose}


def swarm_files(plan: Plan, built: Image) -> Files:
    if plan.metrics is not None and split_address(plan.metrics)[0] != _EVERY_INTERFACE:
        raise InputError(
            f"--metrics: a swarm publishes a port on every interface. "
            f"If you want that, give {_EVERY_INTERFACE}:PORT"
        )
    files = within(BUNDLES, IGNORED_BY_GIT)
    configs, secrets = {}, {}
    for name, bundle in _bundles(plan).items():
        parts = within(f"{BUNDLES}/{name}", _in_parts(bundle))
        configs[name] = {_object_name(name, part): path for path, part in parts.items()}
        files |= parts
    for process, ring in plan.key_rings().items():
        name = service_name(process)
        files[f"{BUNDLES}/{name}/{KEYS}"] = ring.to_json().encode()
        secrets[name] = _object_name(name, f"{ring.public}{ring.peers}".encode())
    # A volume stays on its node, so every task is tied to one.
    here = name if HOST_NAME.fullmatch(name := socket.gethostname()) else "localhost"
    constraints = dict.fromkeys(configs, f"node.hostname == ${{SAFEMESH_NODE:-{here}}}") | {
        service_name(process): f"node.hostname == {host.name}"
        for host in plan.hosts
        for process in host.processes
    }
    subnet = None
    if len(configs) > _MOST_IN_DEFAULT_SUBNET:  # far above those that a swarm hands out first
        subnet = f"10.{128 + int(digest(plan.job.network.name.encode()), 16) % 127}"
    values = {"configs": configs, "secrets": secrets, "constraints": constraints, "subnet": subnet}
    return built.files | files | {"stack.yml": _render("stack.yml", plan, built, **values)}


def _bundles(plan: Plan) -> dict[str, bytes]:
    """By service name, which is also each process's host name."""
    addresses = {name: f"{service_name(name)}:{FIRST_PORT}" for name in plan.job.peers()}
    listen = dict.fromkeys(addresses, f"{EVERY_ADDRESS}:{FIRST_PORT}")
    metrics = plan.metrics and f"{_EVERY_INTERFACE}:{_METRICS_PORT}"
    bundles = plan.bundles(addresses, listen, metrics, sockets=f"/{FILES}")
    return {service_name(name): bundle.to_json().encode() for name, bundle in bundles.items()}


def _render(template: str, plan: Plan, built: Image, **values: object) -> bytes:
    own_learner, own_plant = has_own_learner(plan.run), has_own_plant(plan.run)
    services = [
        _Service(service_name(agent), own_learner or plan.has_socket_learner, own_learner)
        for agent in plan.job.network.agents
    ]
    services += [
        _Service(service_name(site), True, True, wiring.password_env)
        for site, wiring in plan.wirings.items()
    ] or [_Service(PLANT, has_files=own_plant, reaches_outside=own_plant)]
    services += [_Service(COORDINATOR, has_files=False, reaches_outside=plan.metrics is not None)]
    values |= {"metrics": plan.metrics, "metrics_port": _METRICS_PORT}
    return render(template, services=services, image=built.name, context=built.context, **values)


def _in_parts(bundle: bytes) -> Files:
    if len(bundle) <= _CONFIG_BYTES:
        return {BUNDLE_FILE: bundle}
    starts = enumerate(range(0, len(bundle), _CONFIG_BYTES))
    return {f"{BUNDLE_FILE}.{n:04}": bundle[start : start + _CONFIG_BYTES] for n, start in starts}


def _object_name(service: str, content: bytes) -> str:
    """Short, since a swarm allows 64 characters with the stack's name."""
    return f"{service[:24].rstrip('-')}.{digest(service.encode(), content)[:12]}"

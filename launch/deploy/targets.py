"""Write a deployment for each target, and say how to start it."""

import shlex
from collections.abc import Iterator
from dataclasses import replace

from safemesh.agent.labels import label
from safemesh.launch.deploy.containers import compose_files, image_of, swarm_files
from safemesh.launch.deploy.folder import Files
from safemesh.launch.deploy.hosts import hosts_files
from safemesh.launch.deploy.inventory import single_host
from safemesh.launch.deploy.layout import FILES, RESULTS, service_name
from safemesh.launch.deploy.plan import Plan
from safemesh.launch.deploy.rendering import TEMPLATES
from safemesh.launch.equipment.wiring import FILES as SITE_FILES
from safemesh.reading.wording import counted, listed

_STACK_NAME_CHARACTERS = 18
_ON_THIS_NODE = '  export SAFEMESH_NODE="$(docker info --format {{.Name}})"'


def write_deployment(plan: Plan, target: str) -> list[str]:
    """Returns the lines to show."""
    files, advice = {"compose": _compose, "swarm": _swarm, "hosts": _hosts}[target](plan)
    if plan.metrics is not None:
        files["alerts.yml"] = (TEMPLATES / "alerts.yml").read_bytes()
        advice.append("alerts.yml has alert rules for Prometheus.")
    edited = plan.folder.write(files)
    return [*_describe(plan), *(f"Kept the file that you edited as {p}" for p in edited), *advice]


def _compose(plan: Plan) -> tuple[Files, list[str]]:
    return compose_files(plan, image_of(plan)), [
        f"Start it with this; {RESULTS}/ gets the run:",
        f"  cd {_folder(plan)} && docker compose up",
    ]


def _swarm(plan: Plan) -> tuple[Files, list[str]]:
    image = image_of(plan)
    stack = label(plan.job.network.name)[:_STACK_NAME_CHARACTERS].rstrip("-")
    return swarm_files(plan, image), [
        "It holds every secret key. Start it on a manager, once each node has the image:",
        f"  cd {_folder(plan)} && docker build --tag {image.name} {image.context}",
        *([] if plan.hosts else [_ON_THIS_NODE]),
        f"  docker stack deploy --compose-file stack.yml {stack}",
    ]


def _hosts(plan: Plan) -> tuple[Files, list[str]]:
    plan = replace(plan, hosts=plan.hosts or [single_host(plan.job.network, bool(plan.job.sites))])
    advice = ["Copy each folder, with its secret keys, to its host. Start them in any order:"]
    for host in plan.hosts:
        last = host.port + len(host.processes) - 1
        ports = f"port {last}" if last == host.port else f"ports {host.port} to {last}"
        advice.append(f"  sh {host.name}/start.sh  # {listed(host.processes)}; {ports}")
    return hosts_files(plan), advice


def _describe(plan: Plan) -> Iterator[str]:
    agents = plan.job.network.agents
    plant = counted(len(agents), "site") if plan.job.sites else "a plant"
    yield f"Wrote {plan.folder.path}: {counted(len(agents), 'agent')}, {plant} and a coordinator."
    for site, wiring in plan.wirings.items():
        if names := [getattr(wiring, key) for key in SITE_FILES if getattr(wiring, key)]:
            folder = f"{FILES}/{service_name(site)}/ (in a swarm, its volume .files)"
            yield f"  {site} needs {listed(names)}, not copied. A relative path is in {folder}."
        if wiring.password_env:
            yield f"  {site} needs the variable {wiring.password_env} where it is started."
    for agent in agents:
        if label(agent) != agent:
            yield f"  The agent {agent} is {service_name(agent)}."
    if plan.modules:
        yield f"It carries {counted(len(plan.modules), 'file')} of yours: {listed(plan.modules)}."


def _folder(plan: Plan) -> str:
    return shlex.quote(str(plan.folder.path))

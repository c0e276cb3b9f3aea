"""The files of a fleet on machines without Docker: one folder for each."""

from safemesh.agent.labels import label
from safemesh.launch.deploy.folder import Files, within
from safemesh.launch.deploy.inventory import Host
from safemesh.launch.deploy.layout import BUNDLES, KEYS, MODULES, service_name
from safemesh.launch.deploy.plan import IGNORED_BY_GIT, Plan
from safemesh.launch.deploy.rendering import render
from safemesh.launch.jobs.bundle import BUNDLE_FILE


def hosts_files(plan: Plan) -> Files:
    """Each host's folder holds the bundles and keys of its own processes, and of no other."""
    addresses: dict[str, str] = {}
    listen: dict[str, str] = {}
    for host in plan.hosts:
        addresses |= host.addresses()
        listen |= host.listening_addresses()
    bundles, rings = plan.bundles(addresses, listen, plan.metrics), plan.key_rings()
    files: Files = {}
    for host in plan.hosts:
        own = _starters(plan, host) | within(BUNDLES, IGNORED_BY_GIT)
        for process in host.processes:
            folder = f"{BUNDLES}/{service_name(process)}"
            own[f"{folder}/{BUNDLE_FILE}"] = bundles[process].to_json().encode()
            own[f"{folder}/{KEYS}"] = rings[process].to_json().encode()
        if host.agents or host.plant:
            own |= within(MODULES, plan.modules)
            if (requirements := plan.requirements_of(host.processes)) is not None:
                own["requirements.txt"] = requirements
        files |= within(host.name, own)
    return files


def _starters(plan: Plan, host: Host) -> Files:
    fleet = label(plan.job.network.name)
    folder = f"/opt/safemesh/{fleet}" if host.folder is None else host.folder
    return {
        "start.sh": render("start.sh", host=host),
        f"safemesh-{fleet}.service": render("unit.service", host=host, fleet=fleet, folder=folder),
    }

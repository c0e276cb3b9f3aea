"""The user's learner and plant as files of a deployment. Their code is read, and never run."""

import ast
import os
from collections.abc import Iterator, Sequence
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path

from safemesh.agent.learner.loading import SOCKET_PREFIX
from safemesh.agent.learner.user_code import source_file, split_spec
from safemesh.errors import InputError
from safemesh.launch.deploy.folder import MANIFEST, Files
from safemesh.launch.deploy.layout import SECRET_SUFFIX
from safemesh.launch.equipment.file import EquipmentFile
from safemesh.launch.equipment.wiring import BUILT_IN_DRIVERS
from safemesh.launch.jobs.fmu_mapping import FmuFiles, fmu_files
from safemesh.launch.jobs.job import EQUIPMENT
from safemesh.options import BUILT_IN_LEARNERS, SIMULATED_PLANTS, RunOptions
from safemesh.reading.decoding import decode
from safemesh.reading.documents import read_bytes
from safemesh.reading.wording import at

MAX_BYTES = 1 << 30


def has_own_learner(run: RunOptions) -> bool:
    """Whether the agents run the user's Python."""
    return run.learner not in BUILT_IN_LEARNERS and not run.learner.startswith(SOCKET_PREFIX)


def has_own_plant(run: RunOptions) -> bool:
    return run.plant not in (*SIMULATED_PLANTS, EQUIPMENT)


def gather_modules(
    run: RunOptions,
    included: Sequence[Path],
    has_requirements: bool,
    equipment: EquipmentFile | None = None,
) -> tuple[RunOptions, EquipmentFile | None, Files]:
    """The user's files, and `run` and `equipment` with names that find them there."""
    gathering = _Gathering(has_requirements, _secrets_of(equipment) if equipment else set())
    for agent, wiring in equipment.agents.items() if equipment else ():
        assert equipment is not None
        equipment = replace(equipment, folder=None)  # keys and passwords never travel with it
        if wiring.driver not in BUILT_IN_DRIVERS:
            with equipment.blaming(agent), at("driver"):
                driver = gathering.add_spec(wiring.driver, "the driver")
            equipment = equipment.with_driver(agent, driver)
    if has_own_learner(run):
        run = replace(run, learner=gathering.add_spec(run.learner, "--learner"))
    if fmu := fmu_files(run.plant):
        run = replace(run, plant=gathering.add_fmu(fmu))
    elif has_own_plant(run):
        run = replace(run, plant=gathering.add_spec(run.plant, "--plant"))
    for given in included:
        path = Path(os.path.normpath(given.absolute()))
        if not path.exists():
            raise InputError(f"--include {given}: there is no such file or folder")
        # The code opens it by the same relative path as here.
        gathering.add(path, Path.cwd() if path.is_relative_to(Path.cwd()) else path.parent)
    return run, equipment, gathering.files


def read_requirements(path: Path) -> bytes:
    """As plain UTF-8, though PowerShell's `pip freeze >` writes UTF-16."""
    with at(f"--requirements {path}"):
        return "".join(f"{line}\n" for line in decode(read_bytes(path)).splitlines()).encode()


def _secrets_of(equipment: EquipmentFile) -> set[Path]:
    return {
        ((equipment.folder or Path()) / Path(name).expanduser()).resolve()
        for wiring in equipment.agents.values()
        for name in (wiring.password_file, wiring.private_key)
        if name
    }


class _Gathering:
    def __init__(self, has_requirements: bool, secrets: set[Path]) -> None:
        self.files: Files = {}
        self._secrets = secrets
        self._has_requirements = has_requirements
        self._sources: dict[str, Path] = {}
        self._bytes = 0

    def add_spec(self, spec: str, option: str) -> str:
        module, name = split_spec(spec, option)
        if (file := source_file(module)) is not None:
            if not file.is_file():
                raise InputError(f"{option} {spec}: there is no file {file}")
            self.add(file, file.parent)
            if not _may_define(_parse(file), name):
                raise InputError(f"{option} {spec}: {file} defines no {name}")
            return f"./{file.name}:{name}"
        top = module.partition(".")[0]
        if top.isidentifier() and Path(top).is_dir():
            self.add(Path(top).absolute(), Path.cwd())
        elif not (self._has_requirements or (top.isidentifier() and find_spec(top))):
            raise InputError(f"{option} {spec}: there is no module {top} here, and none installed")
        return f"{module}:{name}"

    def add_fmu(self, fmu: FmuFiles) -> str:
        files = [file for file in (fmu.model, fmu.table) if file is not None]
        for file in files:
            self.add(file, file.parent)
        return "./" + ":".join(file.name for file in files)

    def add(self, path: Path, root: Path) -> None:
        """Take a file or a folder, and the modules and packages in `root` that it imports."""
        for file in _files_in(path):
            if file.resolve() in self._secrets:
                continue
            name = file.relative_to(root).as_posix()
            if name in self._sources:
                if not self._sources[name].samefile(file):
                    raise InputError(f"{self._sources[name]} and {file} would both become {name}")
                continue
            self._bytes += file.stat().st_size
            if self._bytes > MAX_BYTES:
                raise InputError(f"{path} brings the files to deploy above {MAX_BYTES >> 30} GiB")
            self._sources[name], self.files[name] = file, file.read_bytes()
            for imported in _imports(_parse(file)) if file.suffix == ".py" else ():
                if (beside := root / f"{imported}.py").is_file():
                    self.add(beside, root)
                elif any((root / imported).glob("*.py")):
                    self.add(root / imported, root)


def _files_in(path: Path) -> Iterator[Path]:
    """Hidden files, which often hold credentials, stay behind. So do keys and deployments."""
    if path.is_file() and path.suffix != SECRET_SUFFIX:
        yield path
    elif path.is_dir():
        for entry in sorted(path.iterdir()):
            is_wanted = not entry.name.startswith(".") and entry.name != "__pycache__"
            if is_wanted and not (entry.is_dir() and (entry / MANIFEST).exists()):
                yield from _files_in(entry)


def _parse(file: Path) -> ast.Module:
    try:
        return ast.parse(file.read_bytes(), file.name)
    except (SyntaxError, ValueError) as error:
        raise InputError(f"{file} is not valid Python: {error}") from None


def _imports(tree: ast.Module) -> set[str]:
    """The top-level names that are imported. The deployment has its own safemesh."""
    names = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom) and node.module and not node.level:
            names.add(node.module)
    return {name.partition(".")[0] for name in names} - {"safemesh"}


def _may_define(tree: ast.Module, name: str) -> bool:
    """False for a name that the file never mentions: a slip better found before the hosts run."""
    keys = ("name", "asname", "id")
    mentioned = {getattr(node, key, None) for node in ast.walk(tree) for key in keys}
    return not mentioned.isdisjoint({name, "*", "__getattr__"})

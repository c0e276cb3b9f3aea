"""A Modelica or Simulink model as the plant: `--plant MODEL.fmu`, stepped through FMPy."""

from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING

from safemesh.agent.learner.user_code import blaming
from safemesh.errors import InputError
from safemesh.launch.jobs.fmu_mapping import FmuFiles, map_fmu
from safemesh.model import Array

if TYPE_CHECKING:
    from safemesh.network.network import Network


class FmuPlant:
    """One instance of a co-simulation unit, whose time starts at 0."""

    def __init__(self, files: FmuFiles, network: "Network") -> None:
        self._mapping = mapping = map_fmu(files, network)
        import fmpy

        built_for = fmpy.supported_platforms(str(files.model))
        if fmpy.platform not in built_for:
            raise InputError(
                f"--plant {files.model} has no binary for {fmpy.platform}, only: "
                f"{', '.join(built_for) or 'none'}. Export it for this platform"
            )
        self._time = 0.0
        self._is_fmi2 = mapping.description.fmiVersion == "2.0"
        self._folder = TemporaryDirectory(prefix="safemesh-fmu-", ignore_cleanup_errors=True)
        with blaming(f"--plant {files.model}: starting it raised"):
            fmpy.extract(files.model, self._folder.name)
            unit = fmpy.instantiate_fmu(self._folder.name, mapping.description, "CoSimulation")
            self._unit = unit
            self._get = unit.getReal if self._is_fmi2 else unit.getFloat64
            self._set = unit.setReal if self._is_fmi2 else unit.setFloat64
            if self._is_fmi2:
                unit.setupExperiment(startTime=self._time)
            if mapping.start:
                self._set(list(mapping.start), list(mapping.start.values()))
            unit.enterInitializationMode()
            for name, agent in network.agents.items():
                self.write(name, agent.operating_input)
            unit.exitInitializationMode()

    def read(self, agent: str) -> object:
        return self._get(self._mapping.states[agent])

    def write(self, agent: str, applied: Array) -> None:
        if applied.size:
            self._set(self._mapping.inputs[agent], applied.tolist())

    def advance(self, seconds: float) -> None:
        outcome = self._unit.doStep(self._time, seconds)
        self._time += seconds
        if not self._is_fmi2 and outcome[1]:
            raise RuntimeError(f"the unit ended its simulation at {self._time:g} s")

    def close(self) -> None:
        try:
            self._unit.terminate()
        finally:
            self._unit.freeInstance()
            self._folder.cleanup()

"""A distributed safety layer between learning controllers and networks of coupled plants.

The names below, with `safemesh.envs` and `safemesh.report`, are the public face. They load on
first use, so that a filtering agent and `safemesh --help` import no solver.
"""

import os
from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from safemesh.certificate.certificate import Certificate as Certificate
    from safemesh.certificate.file import load_certificate as load_certificate
    from safemesh.errors import CertificateError as CertificateError
    from safemesh.errors import InputError as InputError
    from safemesh.errors import InputWarning as InputWarning
    from safemesh.errors import SafemeshError as SafemeshError
    from safemesh.errors import SafetyWarning as SafetyWarning
    from safemesh.errors import SynthesisError as SynthesisError
    from safemesh.identification.identify import Identification as Identification
    from safemesh.identification.identify import identify as identify
    from safemesh.learning import Observation as Observation
    from safemesh.learning import Transition as Transition
    from safemesh.network.file import load_network as load_network
    from safemesh.network.generators import mass_spring as mass_spring
    from safemesh.network.network import Network as Network
    from safemesh.safety_filter import BatchDecision as BatchDecision
    from safemesh.safety_filter import Decision as Decision
    from safemesh.safety_filter import SafetyFilter as SafetyFilter
    from safemesh.synthesis import synthesize as synthesize

# In the checkout's root Python finds this folder before any installed copy, and there `launch` and
# the other parts of the runtime lie beside it. (pathlib would add to every agent's start.)
_BESIDE = os.path.dirname(__path__[0])  # noqa: PTH120
if not os.path.isdir(f"{__path__[0]}/launch") and os.path.isdir(f"{_BESIDE}/launch"):  # noqa: PTH112
    __path__.append(_BESIDE)

_HOMES = {
    "BatchDecision": "safety_filter",
    "Certificate": "certificate.certificate",
    "CertificateError": "errors",
    "Decision": "safety_filter",
    "Identification": "identification.identify",
    "InputError": "errors",
    "InputWarning": "errors",
    "SafetyWarning": "errors",
    "Network": "network.network",
    "Observation": "learning",
    "SafemeshError": "errors",
    "SafetyFilter": "safety_filter",
    "SynthesisError": "errors",
    "Transition": "learning",
    "identify": "identification.identify",
    "load_certificate": "certificate.file",
    "load_network": "network.file",
    "mass_spring": "network.generators",
    "synthesize": "synthesis",
}

if not TYPE_CHECKING:
    __all__ = sorted(_HOMES)

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module 'safemesh' has no attribute {name!r}")
        return getattr(import_module(f"safemesh.{_HOMES[name]}"), name)

    def __dir__() -> list[str]:
        return __all__

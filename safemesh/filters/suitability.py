"""Which filter goes with which kind of certificate."""

from typing import Literal

from safemesh.errors import InputError
from safemesh.options import FilterKind, Intervention, Links, Shape, require_choice


def default_filter(shape: Shape) -> Literal["explicit", "local"]:
    """The filter that a certificate of this shape implies."""
    return "local" if shape == "product" else "explicit"


def require_suitable(
    shape: Shape,
    links: Links,
    filter: FilterKind,
    intervention: Intervention = "switch",
    real_time: bool = False,
) -> None:
    """Refuse a filter that such a certificate does not make safe, and say what would do."""
    require_choice("filter", filter, FilterKind)
    require_choice("intervention", intervention, Intervention)
    if filter == "none":
        return
    if filter == "local" and shape != "product":
        raise InputError(
            "the local filter needs a product certificate, and this one is a union; make one with "
            + _synthesis("shape", "product")
        )
    if filter != "local" and shape == "product":
        raise InputError(
            f"the {filter} filter needs a union certificate, and this one is a product; use the "
            f"local filter, or make a union with {_synthesis('shape', 'union')}"
        )
    if intervention == "blend" and filter != "explicit":
        raise InputError(
            f"blending is for the explicit filter; the {filter} filter already applies the "
            "nearest safe input, so leave the intervention out"
        )
    if real_time and filter == "implicit":
        raise InputError(
            "the implicit filter assumes that every message arrives, so it cannot run in real "
            f"time; use the explicit filter, with a certificate from {_synthesis('links', 'lossy')}"
        )
    if real_time and links != "lossy":
        raise InputError(
            "in real time a message can miss its deadline, and this certificate is for reliable "
            f"links; make a lossy one with {_synthesis('links', 'lossy')}"
        )


def _synthesis(option: str, value: str) -> str:
    return (
        f"`safemesh synth NETWORK -o CERTIFICATE --{option} {value}` "
        f'(in Python, {option}="{value}")'
    )

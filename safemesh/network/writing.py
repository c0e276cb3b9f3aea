"""A network as strict JSON data, and as the text of a file."""

import json
import math
import re
from typing import Any

from safemesh.model import Plain
from safemesh.network.parameters import ParameterSpec
from safemesh.network.schema import (
    FORMAT,
    AgentSpec,
    InputConstraintSpec,
    NetworkSpec,
)
from safemesh.reading.shapes import Interval

_WIDTH = 100


def document_of(spec: NetworkSpec, name: str) -> Plain:
    """The file's keys in their strict form. Those that hold a default of nothing are left out."""
    document = {
        "format": FORMAT,
        "name": name,
        "time": spec.time,
        "dt": spec.dt,
        "discretization": spec.discretization if spec.time == "continuous" else None,
        "delay": _delay(spec.delay),
        "shared_parameters": spec.shared_parameters,
        "links": [list(link) for link in spec.links],
        "parameters": {key: _parameter(value) for key, value in spec.parameters.items()},
        "agents": [_agent(agent) for agent in spec.agents],
    }
    return _without_defaults(document)


def _without_defaults(table: Plain) -> Plain:
    # A delay of 0 says something: it overrides the network's.
    return {k: v for k, v in table.items() if v or (k == "delay" and v is not None)}


def _delay(ends: Interval | None) -> list[float] | float | None:
    if ends is None:
        return None
    return ends[0] if ends[0] == ends[1] else list(ends)


def _parameter(parameter: ParameterSpec) -> Plain | float:
    if parameter.range is None and parameter.relative is None:
        return parameter.value
    ends = parameter.range and list(parameter.range)
    table = {"nominal": parameter.nominal, "relative": parameter.relative, "range": ends}
    return {key: value for key, value in table.items() if value is not None}


def _bounds(intervals: list[Interval] | None) -> list[list[float | None]]:
    rows = [[end if math.isfinite(end) else None for end in ends] for ends in intervals or []]
    return rows if any(row != [None, None] for row in rows) else []


def _agent(agent: AgentSpec) -> Plain:
    table = dict(agent)
    for key in (
        "disturbance_bounds",
        "state_bounds",
        "input_bounds",
        "input_rate_bounds",
        "input_error_bounds",
        "noise_bounds",
    ):
        table[key] = _bounds(table[key])
    table["delay"] = _delay(agent.delay)
    for key in ("operating_state", "operating_input"):
        table[key] = table[key] if any(table[key]) else None
    for key in ("constraints", "input_constraints"):
        table[key] = [limit for limit in map(_constraint, table[key]) if limit]
    return _without_defaults(table)


def _constraint(limit: InputConstraintSpec) -> Plain:
    """Empty if neither side is limited."""
    table = dict(limit)
    ends = {key: table[key] for key in ("min", "max") if math.isfinite(table[key])}
    return ends and {key: table[key] for key in ("terms", "inputs") if table.get(key)} | ends


def as_json(document: Plain) -> str:
    """JSON with one line for each parameter, and for each key of an agent."""

    def text(value: Any, levels: int, indent: str) -> str:
        inner = indent + "  "
        if levels and isinstance(value, dict):
            lines = [
                f"{text(key, 0, '')}: {text(item, 2 if key == 'agents' else levels - 1, inner)}"
                for key, item in value.items()
            ]
        elif levels and isinstance(value, list):
            lines = [text(item, levels - 1, inner) for item in value]
        else:
            return json.dumps(value, ensure_ascii=False, allow_nan=False)
        opening, closing = "{}" if isinstance(value, dict) else "[]"
        return f"{opening}\n{inner}" + f",\n{inner}".join(lines) + f"\n{indent}{closing}"

    return text(document, 2, "") + "\n"


def as_toml(document: Plain) -> str:
    """TOML that a person can edit. General writers put each matrix entry on a line of its own."""
    lines = [_line(_key(k), v) for k, v in document.items() if k not in ("parameters", "agents")]
    if "parameters" in document:
        lines += ["", "[parameters]"]
        lines += [_line(_key(name), value) for name, value in document["parameters"].items()]
    for agent in document["agents"]:
        lines += ["", "[[agents]]"]
        for key, value in agent.items():
            if key == "coupling":
                lines += [_line(f"coupling.{_key(other)}", block) for other, block in value.items()]
            elif key.endswith("_bounds"):
                lines.append(_line(key, [_with_infinities(*ends) for ends in value]))
            else:
                lines.append(_line(key, value))
    return "\n".join(lines) + "\n"


def _with_infinities(lo: float | None, hi: float | None) -> list[float]:
    return [-math.inf if lo is None else lo, math.inf if hi is None else hi]


def _key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else _value(name)


def _line(key: str, value: Any) -> str:
    line = f"{key} = {_value(value)}"
    if len(line) > _WIDTH and isinstance(value, list):
        return f"{key} = [\n" + "".join(f"  {_value(row)},\n" for row in value) + "]"
    return line


def _value(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{_key(k)} = {_value(v)}" for k, v in value.items()) + " }"
    if isinstance(value, list):
        return "[" + ", ".join(map(_value, value)) + "]"
    if isinstance(value, str | bool):  # with no control character, JSON's escapes are TOML's
        return json.dumps(value, ensure_ascii=False)
    return repr(value).removesuffix(".0")

"""The certificate's file format. Whether the numbers prove anything is the verifier's question."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from typing import Any, cast, get_args

import numpy as np

from safemesh.certificate.parts import SetPart, Witness
from safemesh.errors import InputError
from safemesh.model import Array, Plain
from safemesh.options import MAX_SETS, Links, Shape

FORMAT = 1


@dataclass(frozen=True)
class Content:
    """A well-formed certificate that has not been verified."""

    network: Plain
    shape: Shape
    links: Links
    sets: list[dict[str, SetPart]]
    synthesis: Plain


def parse(data: object, source: str) -> Content:
    """Read a certificate's data, or raise InputError with the place of the first fault."""
    top = {key.strip().lower(): value for key, value in _table(data, source).items()}
    if "agents" in top and "sets" not in top:
        raise InputError(f"{source} is a network file: `safemesh synth` makes its certificate")
    version = _number(top.get("format", FORMAT), f"{source}, format")
    if version != FORMAT:
        advice = "; a later safemesh wrote it, so upgrade" if version > FORMAT else ""
        raise InputError(f"{source} has format {version:g}, but only {FORMAT} is known{advice}")
    top = _fields(data, source, ("shape", "links", "network", "sets"), ("format", "synthesis"))
    sets = _list(top["sets"], f"{source}, sets")
    if len(sets) > MAX_SETS:
        raise InputError(f"{source} has {len(sets)} sets, and the limit is {MAX_SETS}")
    return Content(
        _table(top["network"], f"{source}, network"),
        cast(Shape, _choice(top["shape"], f"{source}, shape", get_args(Shape))),
        cast(Links, _choice(top["links"], f"{source}, links", get_args(Links))),
        [_set(entry, f"{source}, set {index}") for index, entry in enumerate(sets)],
        _synthesis(top.get("synthesis", {}), f"{source}, synthesis"),
    )


def _set(data: object, where: str) -> dict[str, SetPart]:
    agents = _table(_fields(data, where, ("agents",))["agents"], f"{where}, agents")
    return {name: _part(part, f"{where}, agent {name}") for name, part in agents.items()}


def _part(data: object, where: str) -> SetPart:
    part = _fields(data, where, ("P", "witness"), ("K",))
    return SetPart(
        _matrix(part["P"], f"{where}, P"),
        _blocks(part.get("K", {}), f"{where}, K"),
        _witness(part["witness"], f"{where}, witness"),
    )


def _witness(data: object, where: str) -> Witness:
    witness = _fields(data, where, (), ("beta", "decay", "S", "mu", "X"))
    shares = _table(witness.get("mu", {}), f"{where}.mu")
    X = None
    if "X" in witness:
        X = tuple(_matrix(entry, f"{where}.X") for entry in _list(witness["X"], f"{where}.X"))
    return Witness(
        beta=np.array(_numbers(witness.get("beta", []), f"{where}.beta"), dtype=float),
        decay=_number(witness["decay"], f"{where}.decay") if "decay" in witness else None,
        S=_blocks(witness.get("S", {}), f"{where}.S"),
        mu={name: _number(share, f"{where}.mu.{name}") for name, share in shares.items()},
        X=X,
    )


def _synthesis(data: object, where: str) -> Plain:
    """Check the entries that `verify` and the report show. Any others are kept as they are."""
    synthesis = _table(data, where)
    _numbers(synthesis.get("iterations", []), f"{where}.iterations")
    for key, kind, words in (("reached", bool, "true or false"), ("notes", str, "text")):
        for entry in _list(synthesis.get(key, []), f"{where}.{key}"):
            if not isinstance(entry, kind):
                raise _unexpected(entry, f"{where}.{key}", words)
    for history in _list(synthesis.get("history", []), f"{where}.history"):
        for row in _list(history, f"{where}.history"):
            if len(_list(row, f"{where}.history")) != 3:
                raise _unexpected(row, f"{where}.history", "[iteration, size, residual]")
            _numbers([entry for entry in row if entry is not None], f"{where}.history")
    return synthesis


def _fields(
    data: object, where: str, required: Sequence[str], optional: Sequence[str] = ()
) -> Plain:
    """A table with known keys, in any letter case."""
    known = {key.lower(): key for key in (*required, *optional)}
    fields = {}
    for written, value in _table(data, where).items():
        key = known.get(written.strip().lower())
        if key is None:
            close = get_close_matches(written.lower(), known, n=1)
            hint = f"did you mean {known[close[0]]}?" if close else f"use {_words(known.values())}"
            raise InputError(f"{where}: unknown key {written!r}; {hint}")
        if key in fields:
            raise InputError(f"{where}: {key} is given twice")
        fields[key] = value
    if missing := [key for key in required if key not in fields]:
        raise InputError(f"{where}: missing {_words(missing)}")
    return fields


def _words(words: Collection[str]) -> str:
    return ", ".join(words)


def _table(data: object, where: str) -> Plain:
    if not isinstance(data, Mapping) or not all(isinstance(key, str) for key in data):
        raise _unexpected(data, where, "a table of names and values")
    return dict(data)


def _list(data: object, where: str) -> Sequence[Any]:
    if not isinstance(data, list | tuple):
        raise _unexpected(data, where, "a list")
    return data


def _choice(data: object, where: str, choices: Sequence[str]) -> str:
    if not isinstance(data, str) or data.strip().lower() not in choices:
        raise _unexpected(data, where, " or ".join(choices))
    return data.strip().lower()


def _blocks(data: object, where: str) -> dict[str, Array]:
    return {name: _matrix(block, f"{where}.{name}") for name, block in _table(data, where).items()}


def _matrix(data: object, where: str) -> Array:
    rows = [_numbers(row, where) for row in _list(data, where)]
    if len({len(row) for row in rows}) > 1:
        raise InputError(f"{where}: the rows differ in length")
    return np.array(rows, dtype=float)


def _numbers(data: object, where: str) -> list[float]:
    return [_number(entry, where) for entry in _list(data, where)]


def _number(data: object, where: str) -> float:
    if isinstance(data, float) and math.isfinite(data):
        return data
    if isinstance(data, int) and not isinstance(data, bool) and abs(data) < 1e300:
        return float(data)
    raise _unexpected(data, where, "a finite number")


def _unexpected(data: object, where: str, expected: str) -> InputError:
    found = {dict: "a table", list: "a list"}.get(type(data)) or f"{data!r:.40}"
    return InputError(f"{where}: expected {expected}, not {found}")

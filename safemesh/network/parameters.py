"""The `parameters` of a network file, which any number in the file may name."""

import re
from collections.abc import Iterator, Mapping
from typing import Annotated, ClassVar, Self

from pydantic import PlainValidator, model_validator

from safemesh.errors import InputError
from safemesh.reading import limits, literals, shapes, values
from safemesh.reading.expressions import CONSTANTS, NAME
from safemesh.reading.tables import Finite, Table, by_name
from safemesh.reading.wording import at, doubt, listed, require_at_most, shown


def _relative(value: object) -> float:
    share = values.fraction(value)
    if share >= 1 and not values.is_percentage(value):
        doubt(
            f"relative = {share:g} means ±{100 * share:g}%, so the value may reach 0; "
            f'for ±{share:g}%, write {share / 100:g} or "{share:g}%"'
        )
    return share


class ParameterSpec(Table):
    """A number, {nominal, relative}, or {range} with an optional nominal."""

    ADVICE: ClassVar = {
        "min max minimum maximum lo hi low high lower upper bounds interval": (
            "write the ends as range = [lo, hi]"
        ),
        "value mean": "did you mean 'nominal'?",
        "absolute tolerance uncertainty": 'give relative = "20%", or range = [lo, hi]',
    }

    nominal: Finite | None = None
    relative: Annotated[float | None, PlainValidator(_relative)] = None
    range: Annotated[shapes.Interval | None, PlainValidator(shapes.finite_interval)] = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.range is None and self.nominal is None:
            raise InputError("give 'nominal' with 'relative', or give 'range'")
        if self.range is not None and self.relative is not None:
            raise InputError("give 'relative' or 'range', not both")
        lo, hi = shapes.finite_interval(self.ends)
        if not lo <= self.value <= hi:
            raise InputError(f"nominal {self.value:g} is outside the range [{lo:g}, {hi:g}]")
        return self

    @property
    def value(self) -> float:
        """The nominal value, which defaults to the middle of the range."""
        if self.nominal is None and self.range is not None:
            return self.range[0] / 2 + self.range[1] / 2
        return self.nominal or 0.0

    @property
    def ends(self) -> shapes.Interval:
        radius = abs(self.value) * (self.relative or 0.0)
        return self.range or (self.value - radius, self.value + radius)


def _parameter(value: object) -> ParameterSpec:
    if isinstance(values.unwrapped(value), Mapping):
        parameter = ParameterSpec.read(value)
        if parameter.range is None and parameter.relative is None:
            raise InputError("give 'relative' or 'range' too; a known value is a plain number")
        if parameter.relative and parameter.value == 0:
            doubt("a share of a nominal 0 is 0, so this is known exactly; give range = [lo, hi]")
        return parameter
    if len(values.as_list(value)) == 2 or literals.is_bracketed(value):
        raise InputError("write an interval as { range = [lo, hi] }")
    return ParameterSpec.read({"nominal": values.finite(value)})


class Declared(Mapping[str, float | None]):
    """Each parameter's value, or None if it is uncertain.

    One is read when it is first needed, so that they may name each other in any order.

    Attributes
    ----------
    folded
        For each spelling that a number has used, the parameter whose value went into it.
    """

    def __init__(self, table: object) -> None:
        self._given = {} if table is None else by_name(table, lambda value: value)
        self._read: dict[str, ParameterSpec] = {}
        self._waiting: list[str] = []
        self.folded: dict[str, str] = {}
        for name in self._given:
            if not re.fullmatch(NAME, name) or name.lower() in ("inf", "infinity", "nan"):
                raise InputError(
                    f"{shown(name)} cannot stand in an expression: a parameter's name has letters, "
                    "digits and _ only, and does not read as a number"
                )

    def specs(self) -> dict[str, ParameterSpec]:
        return {name: self._spec(name) for name in self._given}

    def _spec(self, name: str) -> ParameterSpec:
        if name in self._waiting:
            raise InputError(f"the values of {listed(self._waiting)} depend on themselves")
        if name not in self._read:
            self._waiting.append(name)
            require_at_most(len(self._waiting), limits.NESTING, "parameters in one chain")
            with at(name), values.naming(self):
                self._read[name] = _parameter(self._given[name])
            self._waiting.pop()
        return self._read[name]

    def __getitem__(self, spelling: str) -> float | None:
        name = spelling
        if name not in self._given:
            alike = [each for each in self._given if each.casefold() == spelling.casefold()]
            if len(alike) != 1 or spelling in CONSTANTS:
                raise KeyError(spelling)
            name = alike[0]
        self.folded[spelling] = name
        lo, hi = self._spec(name).ends
        return lo if lo == hi else None

    def __iter__(self) -> Iterator[str]:
        return iter(self._given)

    def __len__(self) -> int:
        return len(self._given)

"""Expressions such as ``-(k1 + k2) / 24``. They are parsed, never evaluated as Python."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from decimal import Context, Decimal

from safemesh.errors import InputError
from safemesh.reading import limits
from safemesh.reading.documents import DECIMAL_COMMA
from safemesh.reading.wording import require_at_most, shown, unknown

NUMBER = r"(?:[0-9]++\.?[0-9]*+|\.[0-9]++)(?:[eE][-+]?[0-9]++)?"
NAME = r"[^\W\d]\w*+"
_TOKEN = re.compile(rf"(?P<number>{NUMBER})|(?P<name>{NAME})|(?P<symbol>\*\*|\S)")

CONSTANTS = {"pi": math.pi, "π": math.pi}
"""A parameter of the same name comes first."""

Scope = Mapping[str, float | None]
"""Each parameter's value, or None if it is uncertain."""


@dataclass
class Affine:
    """constant + Σ slopes[name] · name, over uncertain parameters."""

    constant: float
    slopes: dict[str, float]


def names_in(text: str) -> set[str]:
    """The parameter names that an expression mentions."""
    return {token[0] for token in _TOKEN.finditer(text) if token.lastgroup == "name"}


def parse_affine(text: str, scope: Scope) -> Affine:
    """Parse numbers, parameter names, ``+ - * /`` and brackets, and ``^`` and sqrt if known.

    Raises
    ------
    InputError
        If the text is malformed, is not finite, or is not affine in the uncertain parameters.
    """
    require_at_most(len(text), limits.EXPRESSION_CHARACTERS, "characters")
    value = _Parser(text, scope).whole()
    if not all(map(math.isfinite, [value.constant, *value.slopes.values()])):
        raise InputError("the value is not finite")
    return value


class _Parser:
    """Recursive descent: a sum of products of signed powers of atoms."""

    def __init__(self, text: str, scope: Scope) -> None:
        tokens = [(str(token.lastgroup), token[0]) for token in _TOKEN.finditer(text)]
        self._tokens = [("end", ""), *reversed(tokens)]
        self._scope = scope

    def whole(self) -> Affine:
        value = self._sum(0)
        if self._tokens[-1][0] != "end":
            raise self._unexpected("+, -, * or /")
        return value

    def _take(self, *symbols: str) -> str | None:
        return self._tokens.pop()[1] if self._tokens[-1][1] in symbols else None

    def _sum(self, depth: int) -> Affine:
        total = self._product(depth)
        while operator := self._take("+", "-"):
            term, sign = self._product(depth), 1.0 if operator == "+" else -1.0
            total.constant += sign * term.constant
            for name, slope in term.slopes.items():
                total.slopes[name] = total.slopes.get(name, 0.0) + sign * slope
        return Affine(total.constant, {name: s for name, s in total.slopes.items() if s != 0})

    def _product(self, depth: int) -> Affine:
        value = self._signed(depth)
        while operator := self._take("*", "/"):
            value = (_multiply if operator == "*" else _divide)(value, self._signed(depth))
        return value

    def _signed(self, depth: int, is_exponent: bool = False) -> Affine:
        negative = False
        while operator := self._take("+", "-"):
            negative ^= operator == "-"
        value = self._atom(depth)
        if self._take("^", "**"):
            if is_exponent:
                raise InputError("MATLAB and Python read a^b^c differently; add brackets")
            value = _power(value, self._signed(depth, is_exponent=True))
        return _multiply(value, Affine(-1.0, {})) if negative else value

    def _atom(self, depth: int) -> Affine:
        if self._take("("):
            require_at_most(depth + 1, limits.NESTING, "nested brackets")
            value = self._sum(depth + 1)
            if not self._take(")"):
                raise self._unexpected("a closing bracket")
            return value
        kind, text = self._tokens[-1]
        if kind not in ("number", "name"):
            raise self._unexpected("a number, a parameter or a bracket")
        self._tokens.pop()
        if kind == "number":
            return Affine(float(text), {})
        if self._tokens[-1][1] == "(" and text not in (*self._scope, *CONSTANTS):
            if text != "sqrt":
                raise InputError(
                    f"functions other than sqrt are not allowed; give the value of {shown(text)}"
                )
            return _power(self._atom(depth), Affine(0.5, {}))
        if text not in self._scope:
            if text in CONSTANTS:
                return Affine(CONSTANTS[text], {})
            raise unknown("parameter", text, self._scope)
        known = self._scope[text]
        return Affine(0.0, {text: 1.0}) if known is None else Affine(known, {})

    def _unexpected(self, expected: str) -> InputError:
        kind, text = self._tokens[-1]
        advice = {",": f"; {DECIMAL_COMMA}", "%": "; a percentage is for `relative`"}.get(text, "")
        found = "the end" if kind == "end" else shown(text)
        return InputError(f"expected {expected}, found {found}{advice}")


def _multiply(left: Affine, right: Affine) -> Affine:
    if left.slopes and right.slopes:
        raise InputError(
            f"not affine: it multiplies the uncertain {shown(min(left.slopes))} by the uncertain "
            f"{shown(min(right.slopes))}; declare the product as a parameter of its own"
        )
    value, factor = (left, right.constant) if left.slopes else (right, left.constant)
    return Affine(value.constant * factor, {name: s * factor for name, s in value.slopes.items()})


def _power(base: Affine, exponent: Affine) -> Affine:
    if uncertain := base.slopes or exponent.slopes:
        raise InputError(
            f"not affine: it has the uncertain {shown(min(uncertain))} in a power or a root; "
            "declare the result as a parameter of its own"
        )
    # In decimal, since the last bit of the C library's pow varies, and fingerprints must not.
    context = Context(prec=40, traps=[])
    numbers = (context.create_decimal(Decimal(each.constant)) for each in (base, exponent))
    result = float(context.power(*numbers))
    if not math.isfinite(result):
        raise InputError(
            f"{base.constant:g} to the power {exponent.constant:g} is no finite real number"
        )
    return Affine(result, {})


def _divide(value: Affine, divisor: Affine) -> Affine:
    if divisor.slopes:
        raise InputError(
            f"not affine: it divides by the uncertain {shown(min(divisor.slopes))}; "
            "declare the quotient as a parameter of its own"
        )
    by = divisor.constant
    if by == 0 or not math.isfinite(by):
        raise InputError("it divides by zero" if by == 0 else "the divisor is not finite")
    return Affine(value.constant / by, {name: s / by for name, s in value.slopes.items()})

"""Numpy calls that are laid out once, on fixed arrays, and then run at every step.

A filter's arrays are small, so most of its time would go on allocating, slicing and broadcasting.
A plan does those beforehand. Its arrays are overwritten at each run, so it serves one thread.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NoReturn

import numpy as np
from numpy.typing import NDArray

AnyArray = NDArray[Any]

_SMALL = 2**12


def filled(constant: AnyArray, shape: tuple[int, ...]) -> AnyArray:
    """`constant`, repeated to `shape` if that is small. Then broadcasting is the main cost."""
    return np.broadcast_to(constant, shape).copy() if math.prod(shape) <= _SMALL else constant


class Plan:
    """Calling a plan adds a step to it, and returns the array that the step will fill."""

    def __init__(self) -> None:
        self._steps: list[Callable[[], object]] = []

    def __call__(
        self, ufunc: np.ufunc, *operands: AnyArray | float, out: AnyArray | None = None
    ) -> AnyArray:
        arrays = [np.asarray(operand) for operand in operands]
        if out is None:
            dtype = ufunc.resolve_dtypes((*(array.dtype for array in arrays), None))[-1]
            out = np.zeros(np.broadcast_shapes(*(array.shape for array in arrays)), dtype)
        self.add(partial(ufunc, *arrays, out=out))
        return out

    def fold(self, ufunc: np.ufunc, array: AnyArray, out: AnyArray | None = None) -> AnyArray:
        """Reduce over the first axis. With no `out`, the result may be a view of `array`."""
        if len(array) == 1:
            only: AnyArray = array[0]
            return only if out is None else self(np.positive, only, out=out)
        if len(array) == 2:
            return self(ufunc, array[0], array[1], out=out)
        out = np.zeros(array.shape[1:], array.dtype) if out is None else out
        self.add(partial(ufunc.reduce, array, 0, None, out))
        return out

    def add(self, step: Callable[[], object]) -> None:
        self._steps.append(step)

    def run(self) -> None:
        for step in self._steps:
            step()

    def __reduce__(self) -> NoReturn:
        raise TypeError("a plan cannot be copied: the copy's views would not share their memory")

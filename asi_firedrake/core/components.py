"""Vector, tensor and mixed Functions as lists of scalar ones, and back."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self, TypeVar

import numpy as np
from firedrake import (
    Cofunction,
    Function,
    FunctionSpace,
    MixedFunctionSpace,
    TensorFunctionSpace,
    VectorFunctionSpace,
)
from pyadjoint.enlisting import Enlist

from ..errors import InputError
from .elements import is_number
from .fields import Space, as_function, values_of

T = TypeVar("T")


def component_spaces(space: Space) -> list[Space]:
    """A space without components, such as a Raviart-Thomas one, stands for itself."""
    if len(space) > 1:
        return [one for part in space for one in component_spaces(part)]
    element = space.ufl_element()
    if not element.num_sub_elements:
        is_part = space.index is not None or space.component is not None
        return [FunctionSpace(space.mesh(), element) if is_part else space]
    if element.num_sub_elements != math.prod(space.value_shape):
        raise InputError(f"a control's values must be its components, unlike those of {element}")
    return [FunctionSpace(space.mesh(), element.sub_elements[0])] * element.num_sub_elements


def component_values(field: Function | Cofunction) -> list[np.ndarray]:
    return [
        np.ascontiguousarray(column)
        for part in field.subfunctions
        for column in values_of(part).reshape(-1, part.function_space().block_size).T
    ]


def split(fields: Any) -> list:
    """The components of a Function or of a list of them. A scalar, or a None, stays as it is."""
    parts = []
    for field in Enlist(fields):
        spaces = component_spaces(field.function_space()) if isinstance(field, Function) else []
        if not spaces or spaces[0] is field.function_space():
            parts.append(field)
        else:
            parts += map(as_function, spaces, component_values(field))
    return parts


def joined(parts: Sequence[Function], spaces: Sequence[Space]) -> list[Function]:
    """A Function in each of the `spaces`, whose components are the `parts` in turn."""
    rest = iter(parts)
    return [next(rest) if space.value_shape == () else _filled(space, rest) for space in spaces]


def _filled(space: Space, parts: Iterator[Function]) -> Function:
    field = Function(space, name="medium")
    for target in field.subfunctions:
        columns = [next(parts).dat.data_ro for _ in range(target.function_space().block_size)]
        target.dat.data_wo[...] = np.stack(columns, axis=1).reshape(target.dat.data_ro.shape)
    return field


@dataclass(frozen=True)
class Layout:
    """How the user holds the fields. Each has the shapes of its parts: several, if it is mixed."""

    shapes: list[list[list[int]]]
    is_listed: bool

    @classmethod
    def of(cls, fields: Function | Sequence[Function]) -> Self:
        listed = Enlist(fields)
        spaces = [field.function_space() for field in listed]
        return cls([[list(part.value_shape) for part in one] for one in spaces], listed.listed)

    @property
    def is_scalar(self) -> bool:
        return all(shapes == [[]] for shapes in self.shapes)

    def joined(self, parts: Sequence[Function]) -> Function | list[Function]:
        """On the mesh that the `parts` are on."""
        rest, spaces = (part.function_space() for part in parts), []
        for shapes in self.shapes:
            own = [_shaped(shape, rest) for shape in shapes]
            spaces.append(MixedFunctionSpace(own) if len(own) > 1 else own[0])
        fields = joined(parts, spaces)
        return fields if self.is_listed else fields[0]

    def by_component(self, values: list[T]) -> T | list[T]:
        """Without the list, for a single scalar."""
        return values if self.is_listed or not self.is_scalar else values[0]


def _shaped(shape: list[int], scalars: Iterator[Space]) -> Space:
    space, *_ = (next(scalars) for _ in range(math.prod(shape)))
    if not shape or is_number(space):
        return space
    if len(shape) == 1:
        return VectorFunctionSpace(space.mesh(), space.ufl_element(), dim=shape[0])
    return TensorFunctionSpace(space.mesh(), space.ufl_element(), shape=tuple(shape))

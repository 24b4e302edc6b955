"""A symmetry of the user's own: a finite group, or a quadrature of a compact one, with its action."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from ...errors import InputError

_MOST_PERMUTATIONS = 50_000  # admits all 8! orders of eight; each is tried for every pair


class Group:
    """The elements over which the minimum and integral kernels run.

    List every element, not only generators. Where the list may lack some inverses, as a quadrature
    does, each pair of items is compared in both directions, so the kernels are always symmetric.

    Args:
        elements: `(m, d, d)` orthogonal matrices, which act on the last axis of the data as
            `data @ matrix.T`. With an `action`, any objects.
        action: `action(element, data)` takes `(n, ...)` items and returns them all transformed, in the
            same shape. It should keep distances, and must not write to `data`.
        weights: `(m,)` positive weights for the integral kernel, scaled to sum to 1. Equal by default.
    """

    def __init__(
        self,
        elements: Iterable[Any],
        action: Callable[[Any, np.ndarray], np.ndarray] | None = None,
        weights: Sequence[float] | np.ndarray | None = None,
    ) -> None:
        if action is not None and not callable(action):
            raise InputError("A group's action must be a function action(element, data).")
        listed = list(elements) if isinstance(elements, Iterable) else []
        if not listed:
            raise InputError("A group needs a list of at least one element.")
        self.elements: Any = _orthogonal_matrices(listed) if action is None else listed
        self.action = action
        self.weights = _normalised(weights, len(listed))
        self._has_inverses = action is None and _has_inverses(np.asarray(self.elements), self.weights)

    def __len__(self) -> int:
        return len(self.elements)

    def __repr__(self) -> str:
        return f"Group({len(self)} elements)"

    @classmethod
    def cyclic(cls, order: int, dimensions: int = 2) -> Group:
        """The `order` turns of the plane, or of space about z, acting on the last axis."""
        return cls(_turns(order, dimensions))

    @classmethod
    def dihedral(cls, order: int, dimensions: int = 2) -> Group:
        """`cyclic` and its flips about x, `2 * order` in all: mirrors in the plane, half turns in space."""
        turns = _turns(order, dimensions)
        return cls([*turns, *(turns * [1, -1, -1][:dimensions])])

    @classmethod
    def permutations(cls, generators: Sequence[Sequence[int]] | np.ndarray) -> Group:
        """Every reordering of an item's first axis that can be composed from `generators`.

        Each generator lists 0 to k - 1 in a new order, and acts on `(n, k, ...)` as `data[:, generator]`.
        """
        orders = [np.asarray(generator) for generator in generators]
        length = orders[0].size if orders else 0
        if not length or not all(_is_permutation(order, length) for order in orders):
            raise InputError("Give a list of generators, each of them the integers 0 to k - 1 in some order.")
        elements = [np.arange(length)]
        seen = {elements[0].tobytes()}
        for element in elements:  # grows until it is closed
            for product in (element[order] for order in orders):
                if product.tobytes() not in seen:
                    seen.add(product.tobytes())
                    elements.append(product)
            if len(elements) > _MOST_PERMUTATIONS:
                raise InputError(
                    f"These generate over {_MOST_PERMUTATIONS:,} permutations, too many to try. "
                    "Give an invariant feature map, such as sorted values, as the kernel."
                )
        group = cls(elements, partial(_permute, length=length))
        group._has_inverses = True
        return group


def _orthogonal_matrices(elements: list[Any]) -> np.ndarray:
    remedy = "Give real (m, d, d) orthogonal matrices, or an action(element, data) for other elements."
    try:
        matrices = np.array(elements)
    except ValueError as error:
        raise InputError(f"The group's elements differ in shape. {remedy}") from error
    if (
        matrices.dtype.kind not in "iuf"
        or matrices.ndim != 3
        or not 0 < len(matrices[0]) == matrices.shape[2]
    ):
        raise InputError(f"The group's elements are {matrices.dtype} of shape {matrices.shape}. {remedy}")
    errors = np.abs(matrices @ matrices.swapaxes(1, 2) - np.eye(matrices.shape[1])).max(axis=(1, 2))
    if not (errors < 1e-5).all():
        worst = errors.argmax()
        raise InputError(f"Element {worst} is not orthogonal: R Rᵀ is {errors[worst]:.2g} from I. {remedy}")
    return matrices.astype(np.float64)


def _normalised(weights: Sequence[float] | np.ndarray | None, count: int) -> np.ndarray:
    values = np.ones(count) if weights is None else np.asarray(weights, dtype=float)
    if values.shape != (count,) or not (np.isfinite(values) & (values > 0)).all():
        raise InputError(f"A group of {count} elements needs {count} positive, finite weights.")
    return values / values.sum()


def _has_inverses(matrices: np.ndarray, weights: np.ndarray) -> bool:
    """Whether transposing only reorders the weighted elements."""
    m = len(matrices)
    gaps, partners = KDTree(matrices.reshape(m, -1)).query(matrices.swapaxes(1, 2).reshape(m, -1))
    return bool(gaps.max() < 1e-12 and len(set(partners)) == m and (weights[partners] == weights).all())


def _turns(order: int, dimensions: int) -> np.ndarray:
    if not isinstance(order, Integral) or order < 1 or dimensions not in (2, 3):
        raise InputError(
            f"Expected a positive order and 2 or 3 dimensions, not {order!r} and {dimensions!r}."
        )
    angles = 2 * np.pi * np.arange(order) / order
    turns = np.tile(np.eye(dimensions), (order, 1, 1))
    turns[:, 0, 0] = turns[:, 1, 1] = np.cos(angles)
    turns[:, 1, 0], turns[:, 0, 1] = np.sin(angles), -np.sin(angles)
    return turns


def _is_permutation(order: np.ndarray, length: int) -> bool:
    return order.dtype.kind in "iu" and order.ndim == 1 and np.array_equal(np.sort(order), np.arange(length))


def _permute(order: np.ndarray, data: np.ndarray, length: int) -> np.ndarray:
    if data.shape[1] != length:
        raise InputError(f"The group permutes {length} places, but an item has the shape {data.shape[1:]}.")
    return data[:, order]

"""Derivatives of any order for a value that is known by the equations that it solves."""

from collections.abc import Callable
from typing import TypeVar

import jax
from jax import lax

S = TypeVar("S")


def root(residual: Callable[[S], S], solution: S, solve: Callable[[S], S]) -> S:
    """Return `solution`, with the derivatives that `residual(solution) = 0` implies.

    `solve` applies the inverse of the residual's Jacobian, which must be symmetric. It is never
    differentiated, so it may rest on a factorization that has no derivative.
    """

    def solve_tangent(jacobian: Callable[[S], S], rhs: S) -> S:
        if len(leaves := jax.tree.leaves(rhs)) > 1:
            # JAX cannot transpose the solve if one leaf is a constant, so each depends on all.
            tie = 0 * sum(leaf.sum() for leaf in leaves)
            rhs = jax.tree.map(lambda leaf: leaf + tie, rhs)
        return lax.custom_linear_solve(jacobian, rhs, lambda _, rhs: solve(rhs), symmetric=True)

    return lax.custom_root(residual, solution, lambda _, known: known, solve_tangent)

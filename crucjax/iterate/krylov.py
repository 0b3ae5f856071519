"""The linear solve behind an implicit derivative: least residuals, from products alone.

It is GMRES in the form of generalized conjugate residuals, which needs no factorization, and can
forget its oldest directions where memory is short. The next direction is chosen as by Jiránek and
Rozložník (2010).

The system may be singular. `mixed` can rotate the factor of Σ to no effect, and rounding leaves a
little of the right-hand side along that rotation. Chasing it would magnify the rounding without
bound, so the solve stops where it meets such a direction, and judges the residual that is left.
"""

from collections.abc import Callable
from dataclasses import replace

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from crucjax.jaxutil import loops
from crucjax.jaxutil.arrays import eps, matmul, ratio
from crucjax.jaxutil.pytrees import record, select

# By the bytes in a number: the residual to aim for, and the largest to accept, as shares of the
# right-hand side. They are the solve's own, so a loose fit does not get a looser derivative.
_GOAL, _ACCEPTED = {4: 1e-5, 8: 1e-10}, {4: 1e-2, 8: 1e-4}
# A direction that the system shrinks to this many roundings is taken to be in its null space.
_NULL = 100
# Directions are kept while they fit in this many numbers, but within these bounds.
_NUMBERS, _FEWEST, _MOST = 2**17, 16, 96


@record
class _Search:
    guess: Float[Array, " n"]
    residual: Float[Array, " n"]  # by recurrence, so it drifts from the true one
    following: Float[Array, " n"]  # the next direction
    directions: Float[Array, "depth n"]
    images: Float[Array, "depth n"]  # of the directions; orthonormal, or zero
    checking: Bool[Array, ""]  # whether the next product measures the true residual
    best: Float[Array, " n"]
    least: Float[Array, ""]  # the true residual of `best`
    n_products: Int[Array, ""]
    finished: Bool[Array, ""]


def solve(
    apply: Callable[[Array], Array], rhs: Float[Array, " n"], max_steps: Array | int
) -> Float[Array, " n"]:
    """The `v` with `apply(v) = rhs`, or NaN if there is none. `apply` has a norm of about 1."""
    size, norm = jnp.max(jnp.abs(rhs)), jnp.linalg.norm
    unit = ratio(rhs, size)
    goal, accepted = (share[rhs.dtype.itemsize] * norm(unit) for share in (_GOAL, _ACCEPTED))
    depth = min(len(rhs), _MOST, max(_FEWEST, _NUMBERS // len(rhs)))

    def extend(old: _Search, image: Array) -> _Search:
        slot = old.n_products % depth
        direction, images = old.following, old.images.at[slot].set(0)
        for _ in range(2):  # once leaves too much of the old images in float32
            overlaps = matmul(images, image)
            image -= matmul(overlaps, images)
            direction -= matmul(overlaps, old.directions)
        real = norm(image) > _NULL * eps(rhs.dtype) * norm(direction)
        scale = ratio(1, jnp.where(real, norm(image), 0))
        direction, image = scale * direction, scale * image
        length = matmul(image, old.residual)
        residual = old.residual - length * image
        # A residual that hardly fell is nearly the last direction again, so its image stands in.
        fell = norm(residual) < 0.9 * norm(old.residual)
        return replace(
            old,
            guess=old.guess + length * direction,
            residual=residual,
            following=jnp.where(fell, residual, image),
            directions=old.directions.at[slot].set(direction),
            images=images.at[slot].set(image),
            checking=~real | (norm(residual) <= goal) | (old.n_products >= max_steps),
        )

    def check(old: _Search, image: Array) -> _Search:
        residual = unit - image
        left = norm(residual)
        best, least = select(left < old.least, (old.guess, left), (old.best, old.least))
        worth_more = (left > 2 * goal) & (left < old.least / 2) & (old.n_products < max_steps)
        fresh = replace(start, guess=old.guess, residual=residual, following=residual)
        return replace(fresh, best=best, least=least, finished=~worth_more)

    # Both kinds of turn share one product, so that `apply` compiles once.
    def turn(old: _Search) -> _Search:
        image = apply(jnp.where(old.checking, old.guess, old.following))
        new = loops.cond(old.checking, check, extend, old, image)
        return replace(new, n_products=old.n_products + 1)

    zero, blank = jnp.zeros_like(rhs), jnp.zeros((depth, len(rhs)), rhs.dtype)
    no = jnp.array(False)
    start = _Search(zero, unit, unit, blank, blank, no, zero, norm(unit), jnp.int32(0), no)
    done = loops.while_loop(lambda search: ~search.finished, turn, start)
    return jnp.where(done.least <= accepted, done.best * size, jnp.nan)

"""Least squares from sums: minimum norm where singular, and differentiable at constant rank.

Each system is first scaled to a unit diagonal, so that its rank does not depend on the units of
the features. Regular systems go through the fast kernel; only the others pay for `eigh`.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import zero_from_primal
from jaxtyping import Array, Bool, Float, Int

from crucjax.core.stats import Stats
from crucjax.core.status import Status, flag, worst
from crucjax.jaxutil.arrays import diagonal, dot, eps, identity_like, matmul, matvec, ratio
from crucjax.jaxutil.batching import flat_batch, in_cache, redo
from crucjax.jaxutil.pytrees import record
from crucjax.linalg.gauss_jordan import block_size, eliminate


@record
class Solution:
    """The least-squares solutions of a batch of problems."""

    coef: Float[Array, "B d"]
    inverse: Float[Array, "B d d"]  # the pseudo-inverse of XᵀX
    null: Float[Array, "B d d"]  # the projector onto its null space
    rank: Int[Array, " B"]
    doubtful: Bool[Array, " B"]  # rounding may have changed `coef` visibly

    @property
    def status(self) -> Int[Array, ""]:
        """One code for the whole batch."""
        return worst(
            flag(self.doubtful, Status.ILL_CONDITIONED),
            flag(~jnp.isfinite(self.coef), Status.NOT_FINITE),
        )


def least_squares(stats: Stats, ridge: Array | None = None) -> Solution:
    """Minimize each group's squared error, plus `ridge·‖h‖²`."""
    # Each block adds its own ridge, which saves a copy of all the matrices.
    return _solve(stats, None if ridge is None else jnp.zeros_like(stats.count) + ridge)


def _with_ridge(gram: Array, ridge: Float[Array, " B"] | None) -> Array:
    return gram if ridge is None else gram + ridge[:, None, None] * identity_like(gram)


@flat_batch
def nearly_least_squares(gram: Array, moment: Array) -> tuple[Array, Float[Array, " B"]]:
    """Solutions with a faint ridge, and by how much they lower the squared error.

    The ridge stands in for all care of singular systems, and changes that gain by about rounding.
    It gives no status and no gradient.
    """

    def solve_block(gram: Array, moment: Array) -> tuple[Array, Array]:
        squares = diagonal(gram)
        ridge = jnp.where(squares == 0, 1, eps(gram.dtype) ** (2 / 3) * squares)
        coef, _, pivots = eliminate(gram + ridge[:, None] * identity_like(gram), moment)
        coef = jnp.where((pivots > 0).all(1, keepdims=True), coef, 0)
        return coef, dot(coef, moment + ridge * coef)

    return in_cache(solve_block, block_size(moment.shape[1]), gram, moment)


def residual_sse(stats: Stats, own: Solution) -> Float[Array, " B"]:
    """The squared error of each group's own fit, or 0 where it is lost in rounding."""
    error = stats.energy + dot(own.coef, matvec(stats.gram, own.coef) - 2 * stats.moment)
    # The sums' rounding, magnified by coefficients that cancel each other.
    size = stats.energy + dot(own.coef**2, diagonal(stats.gram))
    return jnp.where(error <= 2 * eps(stats.dtype) * size, 0, error)


def degrees_of_freedom(stats: Stats, own: Solution) -> Float[Array, " B"]:
    """Each group's rows, less the rank of its features."""
    spare = stats.count - own.rank.astype(stats.dtype)
    return jnp.where(spare <= 0, 0, spare)


@jax.custom_jvp
def _solve(stats: Stats, ridge: Array | None) -> Solution:
    return _solve_batch(stats, ridge)


@_solve.defjvp
def _solve_jvp(
    primals: tuple[Stats, Array], tangents: tuple[Stats, Array]
) -> tuple[Solution, Solution]:
    """Golub and Pereyra's derivative of the pseudo-inverse, in terms of the outputs alone.

    No factorization is differentiated, so it is finite at repeated eigenvalues, to any order.
    """
    out, d_moment = _solve(*primals), tangents[0].moment
    d_gram = _with_ridge(tangents[0].gram, tangents[1])
    d_coef = matvec(out.inverse, d_moment - matvec(d_gram, out.coef))
    d_coef += matvec(out.null, matvec(d_gram, matvec(out.inverse, out.coef)))
    d_left = matmul(out.inverse, d_gram)
    turn = matmul(d_left, out.null)  # how the null space turns
    d_inverse = matmul(out.inverse, turn)
    d_inverse = d_inverse + d_inverse.mT - matmul(d_left, out.inverse)
    none = zero_from_primal(out.rank)
    return out, Solution(d_coef, d_inverse, -(turn + turn.mT), none, none)


def rank_cutoff(dtype: jnp.dtype) -> float:
    """Eigenvalues below this share of the largest are taken for rounding in the sums."""
    return (32 if dtype == jnp.float32 else 512) * eps(dtype)


def _is_doubtful(inflation: Array) -> Array:
    """Whether the trace of the scaled inverse lifts rounding to about half a percent."""
    return inflation * eps(inflation.dtype) > 1 / 256


def is_clearly_regular(determinant: Array, size: int) -> Array:
    """Whether the determinant of a matrix with a unit diagonal rules out any need for care.

    The eigenvalues add up to d, so all but one multiply to less than e, and the inverse's trace is
    less than `e·d / determinant`.
    """
    return determinant > 3 * size * max(
        size * rank_cutoff(determinant.dtype), 256 * eps(determinant.dtype)
    )


@flat_batch
def _solve_batch(stats: Stats, ridge: Array | None) -> Solution:
    return in_cache(_solve_block, block_size(stats.n_features), stats, ridge)


def _solve_block(stats: Stats, ridge: Array | None) -> Solution:
    count = stats.count if ridge is None else jnp.where(ridge > 0, jnp.inf, stats.count)
    stats = Stats(_with_ridge(stats.gram, ridge), stats.moment, stats.energy, count)
    size = stats.n_features
    norms = jnp.sqrt(diagonal(stats.gram))
    scale, absent = ratio(1, norms), norms == 0
    # A column of zeros gets a unit pivot and a zero coefficient, and so stays on the fast path.
    null = jnp.where(absent[:, None, :], identity_like(stats.gram), 0)
    matrix = stats.gram * scale[:, :, None] * scale[:, None, :] + null
    rhs = stats.moment * scale

    coef, inverse, pivots = eliminate(matrix, rhs)
    inflation = diagonal(inverse).sum(-1)
    regular = (pivots > 0).all(-1) & (inflation * size * rank_cutoff(rhs.dtype) < 1)
    underflow = (absent & (stats.moment != 0)).any(-1)
    fast = Solution(
        coef=coef * scale,
        inverse=inverse * scale[:, :, None] * scale[:, None, :],
        null=null,
        rank=size - absent.sum(-1, dtype=jnp.int32),
        doubtful=_is_doubtful(inflation) | underflow,
    )
    return redo(
        ~regular & jnp.isfinite(matrix).all((1, 2)),
        lambda i: _minimum_norm(matrix[i], rhs[i], scale[i], stats.energy[i], stats.count[i]),
        fast,
    )


def _minimum_norm(matrix: Array, rhs: Array, scale: Array, energy: Array, count: Array) -> Solution:
    """One scaled system that may be singular. The norm minimized is that of the unscaled `coef`."""
    size, cutoff, absent = len(rhs), rank_cutoff(rhs.dtype), scale == 0
    vectors, values = lax.linalg.eigh(matrix)
    dropped = values <= cutoff * values[-1]
    reciprocals = ratio(1, jnp.where(dropped, 0, values))
    along = matvec(vectors.T, rhs)
    scaled_coef = matvec(vectors, reciprocals * along)

    # A feature outside every dependency has only rounding in the null vectors, which unscaling
    # would magnify. Eigenvalues ascend, so the first columns of Q span the null space.
    null_vectors = jnp.where(dropped[None], vectors, 0)
    involved = dot(null_vectors, null_vectors) > cutoff**2
    basis, _ = lax.linalg.qr(null_vectors * jnp.where(involved, scale, 0)[:, None])
    basis = jnp.where(dropped[None], basis, 0)
    null = matmul(basis, basis.T)
    roots = vectors * scale[:, None]
    roots = roots - matmul(basis, matmul(basis.T, roots))

    # If a dropped direction was real, the target has more along it than rounding explains.
    rounding = values[-1] * jnp.linalg.norm(scaled_coef) + jnp.sqrt(energy)
    lost = jnp.linalg.norm(jnp.where(dropped, along, 0)) > cutoff / 2 * rounding
    if rhs.dtype == jnp.float32:
        # Ordinary data, such as years beside an intercept, lands between rounding and the cutoff.
        enough_rows = jnp.arange(size, dtype=count.dtype) >= size - count
        curvatures = dot(vectors.T, matmul(vectors.T, matrix))  # more exact than a tiny eigenvalue
        lost |= (dropped & enough_rows & (curvatures > 2 * eps(rhs.dtype) * values[-1])).any()
        # Past that, a column with a huge mean has the very sums of a constant one.
        mismatch = jnp.where(involved, scale, 0).max() / jnp.where(involved, scale, jnp.inf).min()
        lost |= (dropped & enough_rows).any() & (mismatch > 1000)

    return Solution(
        coef=matvec(roots, reciprocals * along),
        inverse=matmul(roots * reciprocals[None], roots.T),
        null=null + jnp.diag(absent.astype(rhs.dtype)),
        rank=size - dropped.sum(dtype=jnp.int32) - absent.sum(dtype=jnp.int32),
        doubtful=lost | _is_doubtful(reciprocals.sum()),
    )

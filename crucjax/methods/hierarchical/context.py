"""A group's context: the means of its features, and the logarithm of its size.

A school's mean intake often says something about its pupils beyond their own. But the mean of a few
rows is partly chance, and chance that also tilts a line fitted to a curve would mislead. So each
mean is shrunk by how much of it is chance. In a balanced design, all of it is.
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from crucjax.jaxutil.arrays import dot, matmul, ratio
from crucjax.jaxutil.pytrees import record


@record
class Context:
    """How to measure it. The intercept's place holds the size; with no intercept, all is 0."""

    intercept: Bool[Array, " d"]
    center: Float[Array, " d"]
    between: Float[Array, " d"]  # the variance of the groups' true means
    within: Float[Array, " d"]  # and of the rows about them
    unit: Float[Array, " d"]
    covariance: Float[Array, "d d"]  # of the context, over the groups

    def reliability(self, count: Float[Array, " M"], new: bool) -> Float[Array, "M d"]:
        """The share of each entry that is known. A new group's size so far tells nothing."""
        signal = count[:, None] * self.between[None]
        known = ratio(signal, signal + self.within[None])
        return jnp.where(self.intercept[None], (count[:, None] != 0) & (not new), known)

    def of(self, means: Float[Array, "M d"], count: Array, new: bool) -> Float[Array, "M d"]:
        """Each group's context."""
        apart = _with_size(self.intercept, means, count) - self.center[None]
        return apart * self.reliability(count, new) * self.unit[None]


def _with_size(intercept: Array, means: Array, count: Array) -> Array:
    return jnp.where(intercept[None], jnp.log(jnp.where(count == 0, 1, count))[:, None], means)


def measure_context(
    intercept: Bool[Array, " d"], means: Float[Array, "M d"], squares: Array, count: Array
) -> Context:
    """From each group's means of the features, and sums of their squares."""
    present = (count != 0).astype(count.dtype)
    values, n_groups = _with_size(intercept, means, count), present.sum()
    center = ratio(matmul(present, values), n_groups)
    spread = ratio(matmul(present, (values - center[None]) ** 2), jnp.maximum(n_groups - 1, 0))
    scatter = jnp.maximum((squares - count[:, None] * means**2).sum(0), 0)
    within = ratio(scatter, jnp.maximum(count - 1, 0).sum())
    between = jnp.maximum(spread - within * ratio(dot(present, ratio(1, count)), n_groups), 0)
    # The features have a mean square of about 1, so less than this is rounding.
    varies = intercept.any() & (intercept | (between + within > jnp.finfo(count.dtype).eps ** 0.5))
    unit = jnp.where(varies, jnp.where(intercept | ~varies, 1, between + within) ** -0.5, 0)
    blank = Context(intercept, center, between, within, unit, jnp.outer(unit, unit))
    context = blank.of(means, count, False)
    covariance = ratio(matmul(context.T, context), n_groups)
    return Context(intercept, center, between, within, unit, covariance)

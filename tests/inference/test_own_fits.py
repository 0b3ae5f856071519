"""A user's own subclass of `Fit` supplies new groups and intervals."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm
from support import cases
from support.cases import D, M
from support.compare import assert_close, lane

import crucjax as cj


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Mean(cj.Fit):
    """New groups get the mean of the known ones, with their spread for its error."""

    def for_new_groups(self, stats, new_stats):
        return cj.Fit(jnp.tile(self.coef.mean(0), (new_stats.n_groups, 1)), jnp.int32(0))

    def with_uncertainty(self, stats, new_stats):
        coef = self.coef if new_stats is None else self.for_new_groups(stats, new_stats).coef
        covariance = jnp.tile(jnp.diag(self.coef.var(0)), (len(coef), 1, 1))
        return cj.Uncertainty(coef, jnp.int32(0), covariance, jnp.ones(len(coef)), 0 * covariance)


COEF = np.random.default_rng(0).normal(size=(M, D))


@pytest.fixture
def stats():
    return cases.clustered().stats()


@pytest.mark.parametrize("transform", [lambda function: function, jax.jit], ids=["plain", "jit"])
def test_its_answers_are_used_and_its_status_is_kept(stats, transform):
    fit, few = Mean(COEF, jnp.int32(cj.Status.NOT_CONVERGED)), lane(stats, slice(3))
    new = transform(cj.new_groups)(fit, stats, few)
    known = transform(cj.uncertainty)(fit, stats, few)
    assert_close(new.coef, np.tile(COEF.mean(0), (3, 1)))
    assert_close(known.coef_interval(0.9).upper[0], COEF.mean(0) + norm.ppf(0.95) * COEF.std(0))
    assert new.status == known.status == cj.Status.NOT_CONVERGED
    assert new.responsibilities is None


def test_a_fit_that_supplies_nothing_is_told_what_to_define(stats):
    class Bare(cj.Fit):
        pass

    fit = Bare(COEF, jnp.int32(0))
    assert not fit.has_uncertainty
    with pytest.raises(TypeError, match=r"Bare.*for_new_groups"):
        cj.new_groups(fit, stats, stats)
    with pytest.raises(TypeError, match=r"Bare.*with_uncertainty"):
        cj.uncertainty(fit, stats)


def test_a_wrong_answer_is_refused(stats):
    class Careless(cj.Fit):
        def for_new_groups(self, stats, new_stats):
            return self

        def with_uncertainty(self, stats, new_stats):
            return self

    fit = Careless(COEF, jnp.int32(0))
    with pytest.raises(ValueError, match=r"Careless.for_new_groups must have shape \(3, 5\)"):
        cj.new_groups(fit, stats, lane(stats, slice(3)))
    with pytest.raises(TypeError, match=r"with_uncertainty must return a cj.Uncertainty"):
        cj.uncertainty(fit, stats)

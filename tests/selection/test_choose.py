import jax
import numpy as np
import pytest
from support import cases, reference
from support.cases import D, K, M
from support.compare import assert_close, stack

import crucjax as cj

pytestmark = pytest.mark.xdist_group("selection")

KEY = jax.random.key(0)
N_FOLDS, N_ROWS, MOST = 3, 30, 10


def data(seed=0, noise=0.4, **options):
    return cases.draw(seed, shape=(M, N_ROWS, D), noise=noise, **options)


def splits(rows):
    """The training and the held-out rows of each fold. Row n is in fold n mod 3."""
    held = np.arange(N_ROWS) % N_FOLDS == np.arange(N_FOLDS)[:, None]
    return [[rows._replace(weights=rows.weights * part) for part in (~mask, mask)] for mask in held]


def folds(rows):
    return stack([held_out.stats() for _, held_out in splits(rows)])


def held_out_errors(rows, fit):
    return np.array([reference.sse(test, fit(train)).sum() for train, test in splits(rows)])


@pytest.mark.parametrize("name", ["local", "curds_whey"])
def test_errors_of_every_size_match_refits_on_the_raw_rows(name):
    rows = data()[0].keep([N_ROWS] * (M - 3) + [9, 4, 0])
    choice = cj.choose_n_neighbors(folds(rows), MOST, method=name)
    fit = getattr(reference, name)
    errors = np.array(
        [held_out_errors(rows, lambda train, t=t: fit(train, t)) for t in range(1, MOST + 1)]
    )
    assert choice.status == 0
    assert choice.candidates.tolist() == list(range(1, MOST + 1))
    assert_close(choice.errors, errors.sum(1) / rows.weights.sum())
    assert_close(choice.fold_errors.T, errors / [test.weights.sum() for _, test in splits(rows)])
    assert choice.best == errors.sum(1).argmin() + 1


def test_at_low_noise_the_best_size_is_that_of_the_clusters():
    assert cj.choose_n_neighbors(folds(data(n_clusters=4, noise=0.05)[0]), MOST).best == M // 4


def test_a_large_common_signal_does_not_steer_the_choice():
    rows = data(n_clusters=4, noise=0.05)[0]
    shifted = rows._replace(y=rows.y + 1e8 * rows.x[..., 0])
    assert cj.choose_n_neighbors(folds(shifted), MOST).best == M // 4


def test_a_fold_with_no_rows_leaves_the_errors_finite():
    choice = cj.choose_n_neighbors(folds(data()[0].keep(2)), MOST)
    assert choice.status == 0
    assert np.isfinite(choice.errors).all()


def test_choice_passes_through_jit_and_vmap_and_reports_a_nan_lane():
    sets = [data(seed)[0] for seed in range(3)]
    sets[-1].y[0, 0] = np.nan
    choose = jax.jit(jax.vmap(lambda folds: cj.choose_n_neighbors(folds, MOST)))
    choices = choose(stack([folds(rows) for rows in sets]))
    assert choices.status.tolist() == [0, 0, cj.Status.NOT_FINITE]
    assert_close(choices.errors[1], cj.choose_n_neighbors(folds(sets[1]), MOST).errors)


@pytest.mark.parametrize("name", ["em", "kmeans"])
def test_the_true_number_of_clusters_is_chosen(name):
    rows = data()[0]
    choice = cj.choose_n_clusters(KEY, folds(rows), 6, method=name)
    assert choice.best == K
    assert choice.status == 0
    for size in 1, K:
        errors = held_out_errors(
            rows, lambda train, size=size: reference.partition_fit(train, np.arange(M) % size)
        )
        assert choice.errors[size - 1] == pytest.approx(errors.sum() / rows.y.size, rel=1e-4)


@pytest.mark.parametrize("n_rows", [N_ROWS, 4], ids=["tall", "no degrees of freedom"])
def test_chosen_budget_is_feasible_and_beats_the_groups_own_fits(n_rows):
    rows, truth = data(n_clusters=1, noise=0.5)
    rows = rows.keep(n_rows)
    choice = cj.choose_max_sse(folds(rows))
    fit = cj.svt(rows.stats(), choice.best)
    assert choice.status == fit.status == 0
    assert choice.candidates.min() > reference.least_sse(rows)
    assert choice.best == choice.candidates[choice.errors.argmin()]
    own_error = np.square(reference.individual(rows) - truth).sum()
    assert np.square(fit.coef - truth).sum() < 0.7 * own_error


def test_bad_arguments_are_named():
    rows = data()[0]
    with pytest.raises(ValueError, match=r"folds.* must have shape .*summarize_folds"):
        cj.choose_n_neighbors(rows.stats(), 3)
    with pytest.raises(ValueError, match="number of folds must be at least 2"):
        cj.choose_max_sse(stack([rows.stats()]))
    with pytest.raises(ValueError, match=rf"max_clusters must be .*{M}, but got {M + 1}"):
        cj.choose_n_clusters(KEY, folds(rows), M + 1)
    with pytest.raises(ValueError, match="method must be one of local, curds_whey"):
        cj.choose_n_neighbors(folds(rows), 3, method="em")

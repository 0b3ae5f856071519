import jax
import numpy as np
import pytest
from support import cases, reference
from support.cases import D, K, M
from support.compare import assert_close, stack

import crucjax as cj
from crucjax.selection.search import Search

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


@pytest.mark.parametrize("name", ["em", pytest.param("kmeans", marks=pytest.mark.exhaustive)])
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


def ridged(rows, ridge):
    gram = np.einsum("mn,mni,mnj->mij", rows.weights, rows.x, rows.x) + ridge * np.eye(D)
    moment = np.einsum("mn,mni,mn->mi", rows.weights, rows.x, rows.y)
    return np.linalg.solve(gram, moment[..., None])[..., 0]


def assert_matches_refits(choice, rows, fit, candidates):
    errors = np.array([held_out_errors(rows, lambda r, c=c: fit(r, c)) for c in candidates])
    assert_close(choice.fold_errors.T, errors / [test.weights.sum() for _, test in splits(rows)])
    assert_close(choice.errors, errors.sum(1) / rows.weights.sum())
    assert choice.candidates.tolist() == list(candidates)
    assert choice.best == candidates[errors.sum(1).argmin()]
    assert choice.status == 0


@pytest.mark.parametrize("way", ["plain", "closed over", "traced"])
def test_cross_validate_chooses_a_ridge_and_under_jit_traces_the_method_once(way):
    rows, ridges, calls = data(noise=2.0)[0], [0, 0.3, 10.0, 1e3], []

    def method(stats, ridge):
        calls.append(ridge)
        return cj.individual(stats, ridge=ridge)

    if way == "traced":
        run = jax.jit(cj.cross_validate, static_argnums=0)
        run(method, folds(rows), np.ones(len(ridges)))
        choice = run(method, folds(rows), np.array(ridges))
    else:
        wrap = jax.jit if way == "closed over" else lambda function: function
        choice = wrap(lambda folds: cj.cross_validate(method, folds, ridges))(folds(rows))
    assert len(calls) == (N_FOLDS * len(ridges) if way == "plain" else 1)
    assert_matches_refits(choice, rows, ridged, ridges)


@pytest.mark.parametrize("wrap", [lambda function: function, jax.jit], ids=["plain", "jit"])
def test_cross_validate_keeps_whole_numbers_static(wrap):
    rows, sizes = data()[0], [1, 5, 10]
    choice = wrap(lambda folds: cj.cross_validate(cj.local, folds, sizes))(folds(rows))
    assert_matches_refits(choice, rows, reference.local, sizes)


@pytest.mark.exhaustive
def test_cross_validate_finds_the_number_of_clusters():
    choice = cj.cross_validate(lambda s, k: cj.em(KEY, s, k), folds(data()[0]), [1, K])
    assert choice.best == K


def test_cross_validate_passes_over_a_failed_candidate_and_stops_gradients():
    def errors(scale):
        def method(stats, factor):
            return cj.Fit(scale * factor * cj.individual(stats).coef, np.int32(0))

        choice = cj.cross_validate(method, folds(data()[0]), [np.nan, 0.5, 1.0])
        return choice.errors[1], choice

    gradient, choice = jax.grad(errors, has_aux=True)(1.0)
    assert (gradient, choice.best, choice.status) == (0, 1, 0)


@pytest.mark.parametrize(
    ("method", "candidates", "error", "message"),
    [
        ("local", [1], TypeError, "method must be a function"),
        (cj.em, [1], TypeError, "Wrap it in `lambda stats, candidate"),
        (cj.local, [], ValueError, "number of candidates must be at least 1"),
        (cj.local, 3, ValueError, "candidates must have shape .*a list of numbers"),
        (cj.local, ["a"], TypeError, "candidates must hold real numbers"),
        (lambda stats, _: stats.moment, [1], TypeError, "method must return a fit"),
        (cj.local_path, [MOST], ValueError, "coef from method must have shape"),
    ],
)
def test_cross_validate_names_what_is_wrong(method, candidates, error, message):
    with pytest.raises(error, match=message):
        cj.cross_validate(method, folds(data()[0]), candidates)


def test_a_search_stops_once_the_error_rises_and_fits_nothing_twice():
    rows, ridges, calls = data(noise=0.01)[0], [10.0, 0.0, 20.0, 30.0, 40.0], []

    def method(stats, ridge):
        calls.append(ridge)
        return cj.individual(stats, ridge=ridge)

    search = Search(method, folds(rows))
    best, errors = search.walk(ridges, range(N_FOLDS), patience=2)
    assert best == 1
    assert_close(errors, [held_out_errors(rows, lambda r, c=c: ridged(r, c)) for c in ridges[:4]])
    calls.clear()
    search.error(0.0, 0), search.error(0.0, 0, 1), search.error(0.0, 1, 0)
    assert len(calls) == 1

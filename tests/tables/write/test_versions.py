"""Models that earlier releases stored. Never write the files in data/ again.

version2.npz is `auto` with curves on `stores()`, whose sales have 3·sin(price) added.
version2_poisson.npz is `em` with a formula, an offset and membership on `simulate("poisson")`.
release_0_1_0.pickle is `individual` on `stores()`.
"""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support.stores import ROLES, STORES, numbers, own_fits, stores

import crucjax as cj

pytestmark = pytest.mark.xdist_group("tables")
DATA = Path(__file__).parents[1] / "data"
ROWS = {"store": ["007", "7", "a"], "price": [2.0, 5.0, 20.0], "promo": ["no", "yes", "no"]}


def test_version_1_predicts_as_its_release_did_also_when_saved_again(tmp_path):
    model = cj.load(DATA / "version1.npz")
    expected = [
        [41.91120832760244, 41.114051401534844, 42.70836525367004],
        [46.091926747444376, 45.30211571777677, 46.88173777711198],
        [-30.109785782032105, -31.028085041453053, -29.191486522611157],
    ]
    assert_allclose(model.predict(ROWS, interval=0.9), expected, rtol=1e-14)
    model.save(tmp_path / "again.npz")
    again = cj.load(tmp_path / "again.npz")
    assert_array_equal(again.predict(ROWS, interval=0.9), model.predict(ROWS, interval=0.9))


def test_version_2_predicts_with_its_curves():
    expected = [
        [44.64025921559347, 43.8524864257851, 45.428032005401825],
        [43.147836568769655, 42.400383912641296, 43.89528922489802],
        [-27.58676645763441, -28.586719101367237, -26.586813813901585],
    ]
    assert_allclose(
        cj.load(DATA / "version2.npz").predict(ROWS, interval=0.9), expected, rtol=1e-12
    )


def test_a_pickle_of_the_first_release_opens_and_updates():
    model = pickle.loads((DATA / "release_0_1_0.pickle").read_bytes())
    assert_allclose(numbers(model.coefficients()), own_fits(stores(), STORES))
    both = {name: np.r_[column, stores(1)[name]] for name, column in stores().items()}
    assert_allclose(numbers(model.update(stores(1)).coefficients()), own_fits(both, STORES))


def test_a_pickle_holds_the_saved_format_and_no_inner_class():
    model = cj.load(DATA / "version2.npz")
    stored = pickle.dumps(model)
    assert stored.count(b"crucjax.tables") == 1
    assert pickle.loads(stored).to_dict() == model.to_dict()


def test_the_origins_in_a_file_are_means_and_not_rows(tmp_path):
    table = stores()
    cj.fit(table, **ROLES, method="individual").save(tmp_path / "m.npz")
    with np.load(tmp_path / "m.npz") as file:
        means = [table["sales"][table["store"] == name].mean() for name in STORES]
        assert_allclose(file["origins"][:, -1], means)


@pytest.mark.parametrize("field", ["knots", "basis"])
def test_a_broken_curve_is_refused(tmp_path, field):
    with np.load(DATA / "version2.npz") as file:
        metadata = json.loads(file["metadata"].tobytes())
        del metadata["layout"]["features"][0][field][0]
        text = np.frombuffer(json.dumps(metadata).encode(), "u1")
        np.savez(tmp_path / "m.npz", **{**file, "metadata": text})
    with pytest.raises(ValueError, match="the curve of 'price' is not a spline"):
        cj.load(tmp_path / "m.npz")


def test_version_2_predicts_counts_and_places_a_new_group():
    model = cj.load(DATA / "version2_poisson.npz")
    rows = {"g": [3, 99], "x": [4.0, -2.0], "o": [0.0, 1.0], "z": [None, 6.0]}
    expected = [
        [0.5722942741261033, 0.47684736875392136, 0.6868460592941592],
        [6.576067106564332, 2.5542432734873155, 14.576514713421348],
    ]
    with pytest.warns(cj.TableWarning, match="Used the membership columns for 1 group"):
        assert_allclose(model.predict(rows, interval=0.9), expected, rtol=1e-12)
    assert_allclose(model.log_likelihood, -361.57370052390377)

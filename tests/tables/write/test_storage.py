"""Saved models. data/version1.npz is `em` with two clusters on `stores()`: never write it again."""

import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support.stores import KINDS, ROLES, STORES, least_squares, select, stores

import crucjax as cj

pytestmark = pytest.mark.xdist_group("tables")
SAVED = Path(__file__).parents[1] / "data" / "version1.npz"
ROWS = {"store": ["007", "7"], "price": np.array([2.0, 5.0]), "promo": np.array(["no", "yes"])}


def test_a_file_of_version_1_still_opens_and_predicts():
    model = cj.load(SAVED)
    assert (model.method, model.size, model.groups) == ("em", 2, tuple(STORES))
    # The made-up stores sell 50 − 4·price + 1·promo or 30 + 2·price + 6·promo.
    assert_allclose(model.predict(ROWS), [42, 46], atol=0.25)
    assert_allclose(np.diff(model.predict(ROWS, interval=0.95)[:, 1:]), 2 * 1.96 * 0.5, rtol=0.1)
    labels = model.membership()["cluster"].to_numpy()
    assert_array_equal(labels == labels[0], KINDS == 0)


def test_the_documented_arrays_are_enough_to_refit():
    with np.load(SAVED, allow_pickle=False) as file:
        groups, shift = json.loads(file["metadata"].tobytes())["groups"], file["shift"]
        products = file["products"][groups.index("b")]
    kept = [0, 1, 3]
    coef = np.linalg.solve(products[np.ix_(kept, kept)], products[kept, -1])
    coef[0] += shift[-1] - coef @ shift[kept]
    table = stores()
    assert_allclose(coef, least_squares(select(table, table["store"] == "b")))


def test_a_loaded_model_is_the_saved_one_and_can_be_updated(tmp_path):
    model = cj.fit(stores(), **ROLES, method="individual")
    model.save(tmp_path / "no suffix")
    loaded = cj.load(tmp_path / "no suffix")
    assert loaded.to_dict() == model.to_dict()
    assert_array_equal(loaded.predict(ROWS, interval=0.9), model.predict(ROWS, interval=0.9))
    assert loaded.update(stores(1)).to_dict() == model.update(stores(1)).to_dict()


def test_the_file_does_not_grow_with_the_rows(tmp_path):
    for n_rows in 30, 3000:
        cj.fit(stores(n_rows=n_rows), **ROLES, method="individual").save(tmp_path / str(n_rows))
    assert (tmp_path / "3000").stat().st_size == (tmp_path / "30").stat().st_size


def test_a_failed_write_leaves_the_earlier_file_whole(tmp_path, monkeypatch):
    def full_disk(file, **arrays):
        file.write(b"PK")
        raise OSError(28, "No space left on device")

    path = Path(shutil.copy(SAVED, tmp_path))
    monkeypatch.setattr(np, "savez", full_disk)
    with pytest.raises(OSError, match="No space"):
        cj.load(SAVED).save(path)
    assert path.read_bytes() == SAVED.read_bytes()
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.skipif(os.name != "posix", reason="needs links and modes")
def test_saving_through_a_link_keeps_the_link_and_the_mode(tmp_path):
    (tmp_path / "real").touch(0o600)
    (tmp_path / "link").symlink_to("real")
    cj.load(SAVED).save(tmp_path / "link")
    assert cj.load(tmp_path / "real").method == "em"
    assert (tmp_path / "real").stat().st_mode & 0o777 == 0o600


def test_a_cut_or_changed_file_is_refused_or_read_right(tmp_path):
    whole, path, expected = SAVED.read_bytes(), tmp_path / "m.npz", cj.load(SAVED).to_dict()
    for place in range(4, len(whole), 97):
        path.write_bytes(whole[:place])
        with pytest.raises(ValueError, match="cut short or damaged"):
            cj.load(path)
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 0x55]) + whole[place + 1 :])
        try:
            assert cj.load(path).to_dict() == expected
        except ValueError as error:
            assert str(error).startswith(str(path))


@pytest.mark.parametrize(
    ("metadata", "arrays", "message"),
    [
        ({"version": 3}, {}, "format version 3.* Upgrade"),
        ({"format": "other"}, {}, "not a crucjax model"),
        ({}, {"metadata": np.zeros(3)}, "not a crucjax model"),
        ({"groups": ["a"] * 8}, {}, "groups are not distinct"),
        ({}, {"coef": np.zeros((8, 3))}, r"coef is .* not of shape \(9, 3\)"),
        ({}, {"coef": np.array([print], object)}, "damaged.*allow_pickle"),
    ],
)
def test_a_foreign_or_newer_file_is_refused(tmp_path, metadata, arrays, message):
    with np.load(SAVED) as file:
        text = json.dumps(json.loads(file["metadata"].tobytes()) | metadata).encode()
        np.savez(tmp_path / "m.npz", **{**file, "metadata": np.frombuffer(text, "u1"), **arrays})
    with pytest.raises(ValueError, match=message):
        cj.load(tmp_path / "m.npz")

import io
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.stores import ROLES, STORES, design, numbers, stores

import crucjax as cj
from crucjax import plots

pytestmark = pytest.mark.xdist_group("tables")


@pytest.fixture
def model():
    return cj.load(Path(__file__).parent / "tables" / "data" / "version1.npz")


def test_clusters_shows_each_group_at_its_coefficients(model):
    axes = plots.clusters(model).axes[0]
    assert axes.get_xlabel() == "coefficient of price"
    assert axes.get_ylabel() == "sales at the features' means"
    coef = numbers(model.coefficients())[np.argsort(model.membership()["cluster"], kind="stable")]
    drawn = np.concatenate([points.get_offsets() for points in axes.collections[:2]])
    assert_allclose(drawn, np.column_stack([coef[:, 1], coef @ design(stores()).mean(0)]))


def test_membership_labels_each_row_with_its_group(model):
    axes, frame = plots.membership(model).axes[0], model.membership()
    order = [STORES.index(label.get_text()) for label in axes.get_yticklabels()]
    assert_allclose(axes.images[0].get_array(), frame[order, 2:].to_numpy())
    assert frame["cluster"][order].is_sorted()


def test_sizes_shows_the_search_and_marks_its_choice(model):
    curve, mark = plots.sizes(model).axes[0].lines
    assert_allclose(curve.get_xydata(), np.array(model.to_dict()["curve"])[:, :2])
    assert mark.get_xdata()[0] == 2


def test_a_comparison_shows_each_error_and_each_search():
    result = cj.compare(stores(), **ROLES, methods=["collective", "local"])
    top, search = plots.comparison(result).axes
    assert [label.get_text() for label in top.get_yticklabels()] == ["local", "collective"]
    assert [bar[0].get_xdata()[0] for bar in top.containers] == [*result.to_frame()["error"]]
    assert search.get_xlabel() == "neighbors"


def test_dollar_signs_in_names_are_not_typeset():
    table, name = stores(), r"$\nosuchsymbol{$"
    table[name] = table.pop("price")
    model = cj.fit(table, **ROLES, method="individual")
    figure = model.plot_clusters()
    figure.savefig(io.BytesIO(), format="png")
    assert "nosuchsymbol" in figure.axes[0].get_xlabel()
    with pytest.raises(ValueError, match="No size was chosen"):
        model.plot_sizes()

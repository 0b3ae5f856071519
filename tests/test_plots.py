import io
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.stores import ROLES, STORES, design, numbers, own_fits, stores

import crucjax as cj
from crucjax import plots
from crucjax.tables import predicting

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


def labelled(axes, label):
    return next(line for line in axes.lines if line.get_label() == label)


def test_groups_shows_estimates_in_order_with_intervals_and_own_fits(model):
    axes = plots.groups(model, ["price"]).axes[0]
    order = [STORES.index(label.get_text()) for label in axes.get_yticklabels()]
    slopes, errors = (
        f["price"].to_numpy()[order] for f in (model.coefficients(), model.std_errors())
    )
    assert (np.diff(slopes) >= 0).all()
    bars = np.concatenate([lines.get_segments() for lines in axes.collections])[:, :, 0]
    assert_allclose(bars, slopes[:, None] + 1.96 * np.outer(errors, [-1, 1]))
    assert_allclose(
        labelled(axes, "fitted alone").get_xdata(), own_fits(stores(), STORES)[order, 1]
    )
    with pytest.raises(ValueError, match="no term 'cost'"):
        model.plot_groups(["cost"])


def test_lines_shows_rows_and_clusters_with_the_other_features_at_their_means(model):
    table = stores()
    (axes,) = plots.lines(model, table).axes
    x, index = design(table), [STORES.index(name) for name in table["store"]]
    promo = (x[:, 2] - x[:, 2].mean()) * model.coefficients()["promo[yes]"].to_numpy()[index]
    drawn = np.concatenate([points.get_offsets() for points in axes.collections])
    assert_allclose(np.sort(drawn[:, 1]), np.sort(table["sales"] - promo))
    for k, center in enumerate(numbers(model.centers()), 1):
        price, sales = labelled(axes, f"cluster {k}: 4 groups").get_data()
        assert_allclose(sales, center[0] + center[1] * price + center[2] * x[:, 2].mean())


def test_residuals_are_those_of_the_complete_rows_or_of_a_sample(model, monkeypatch):
    table = stores(1)
    table["sales"][:5] = np.nan
    predicted = model.predict(table)
    expected = np.column_stack([predicted, table["sales"] - predicted])[5:]
    assert_allclose(plots.residuals(model, table).axes[0].collections[0].get_offsets(), expected)
    monkeypatch.setattr(predicting, "_MOST_SAMPLED", 50)
    figure = model.plot_residuals(table)
    assert "50 of 235 rows" in figure.get_suptitle()
    assert np.isin(figure.axes[0].collections[0].get_offsets()[:, 0], predicted[5:]).all()
    with pytest.raises(ValueError, match="no complete row"):
        model.plot_residuals(table | {"sales": np.full(240, np.nan)})


def renamed(name):
    table = stores()
    table["store"] = np.where(table["store"] == "a", name, table["store"])
    return cj.fit(table, **ROLES, method="individual")


@pytest.mark.filterwarnings("error")
def test_a_letter_that_the_usual_font_lacks_comes_from_another():
    """Of Matplotlib's own fonts, STIX has this kana and DejaVu does not."""
    renamed("の").plot_groups().savefig(io.BytesIO(), format="png")


def test_a_letter_that_no_font_has_is_reported_once():
    model = renamed("\U0010fffd")
    with pytest.warns(cj.TableWarning, match="No installed font has") as said:
        model.plot_groups().savefig(io.BytesIO(), format="png")
    assert len(said) == 1

import numpy as np
from bokeh.document import Document

from cmbexplorer.ui.widgets.charts import Axis, Chart, Series


def test_a_chart_reuses_its_glyphs_and_keeps_every_point_in_view():
    chart = Chart("A test", Axis("x", "log"), Axis("y", "asinh", knee=0.01))
    chart.draw([Series("a", [1, 1e4], [-5, 300], "red"), Series("b", [0, 2], [1, 1], "blue")])
    x, y = chart.figure.x_range, chart.figure.y_range
    assert 0 < x.start < 1 < 1e4 < x.end
    assert y.start < np.arcsinh(-500) < np.arcsinh(3e4) < y.end
    assert chart.figure.yaxis[0].major_label_overrides[np.arcsinh(-10)] == "−0.1"
    chart.draw([Series("c", [np.nan], [np.nan], "red")])
    assert [len(each.data_source.data["x"]) for each in chart.figure.renderers] == [1, 0]
    assert 0 < x.start < x.end


def test_a_page_is_searched_for_models_once_for_a_drawing_and_not_for_new_numbers(monkeypatch):
    chart, document, searches = Chart("A test", Axis("x"), Axis("y")), Document(), []
    document.add_root(chart.figure)
    search = document.models.recompute
    monkeypatch.setattr(document.models, "recompute", lambda: searches.append(search()))
    for height in (1, 2):
        chart.draw([Series(name, [0, 1], [0, height], "red") for name in "abcde"])
        assert len(searches) == 1
    assert [each.document for each in chart.figure.renderers] == 5 * [document]


def test_a_chart_with_no_point_shows_no_axes():
    chart = Chart("A test", Axis("x", "log"), Axis("y"))
    assert not chart.figure.visible
    chart.draw([Series("a", [1], [1], "red")])
    assert chart.figure.visible
    chart.draw([Series("a", [0, 1], [1, np.nan], "red")])
    assert not chart.figure.visible

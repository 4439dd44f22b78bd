import pytest

from cmbexplorer.ui.widgets.quantities import figures, with_error


@pytest.mark.parametrize(
    ("value", "text"),
    [(0, "0"), (-2.6549, "−2.65"), (12345, "12300"), (1e5, "1e5"), (3.21e-12, "3.21e−12")],
)
def test_figures(value, text):
    assert figures(value) == text


@pytest.mark.parametrize(
    ("value", "std", "text"),
    [(-2.6549, 0.012, "−2.655 ± 0.012"), (1234.5, 250, "1234 ± 250"), (1, 0, "1.000 ± 0.000")],
)
def test_a_value_stops_at_the_second_figure_of_its_error(value, std, text):
    assert with_error(value, std) == text

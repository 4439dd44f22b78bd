import numpy as np
import pytest

from cmbexplorer import checks


@pytest.mark.parametrize("value", [True, False, np.True_, np.array(False), 1, 0])
def test_a_flag_is_true_or_false(value):
    assert checks.flag("nest", value) is bool(value)


@pytest.mark.parametrize("value", ["RING", "False", "", None, 2, [True], np.ones(3, bool)])
def test_nothing_else_passes_for_a_flag(value):
    with pytest.raises(ValueError, match="nest must be True or False"):
        checks.flag("nest", value)

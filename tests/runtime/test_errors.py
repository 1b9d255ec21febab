import numpy as np
import pytest

import wickgraph as wg
from wickgraph.runtime.errors import cause_of, in_row

TRIANGLE = [(0, 1), (1, 2), (2, 0)]


def in_float64():
    with wg.limits(max_bits=53):
        wg.Ising(TRIANGLE).evaluate(-1, beta=[1, 30])


@pytest.mark.parametrize(
    ("work", "beginning"),
    [
        (in_float64, "Row {} could not be settled. float64"),
        (lambda: wg.Dimer([(0, 1)]).evaluate([[1], [1e-310]], ["grad"]), "Row {}: grad"),
        (lambda: wg.Ising(TRIANGLE).evaluate([[1, 1, 1], [1, 1, np.nan]]), "weights[{}][2] is nan"),
        (lambda: wg.Wick(TRIANGLE).evaluate([[1, 1, 1], ["one", 1, 1]]), "weights[{}][0]: 'one'"),
    ],
)
def test_an_error_moves_to_another_row_by_its_field(work, beginning):
    with pytest.raises(wg.WickgraphError) as caught:
        work()
    error, moved = caught.value, in_row(caught.value, 41)
    assert error.details["row"] == 1 and str(error).startswith(beginning.format(1))
    assert moved.details["row"] == 41 and str(moved) == str(error).replace("1", "41", 1)
    assert (type(moved), moved.code) == (type(error), error.code) and not cause_of(error).startswith("Row")

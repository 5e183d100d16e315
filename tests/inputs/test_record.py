"""Records that are made from others."""

import jax
import numpy as np
import pytest

import acijax as aj
from acijax._inputs.frame import same_unit


def test_a_record_with_replaced_values_stacks_with_its_original():
    record = aj.Record([0, 1], {"x": [1, 2]})
    both = jax.tree.map(lambda *x: np.stack(x), record, record.replace({"x": [3, 4]}))
    assert both["x"].tolist() == [[1, 2], [3, 4]]


def test_resampling_keeps_the_samples_beside_a_gap():
    x = [1, np.nan, 3, 4, np.nan, 6]
    np.testing.assert_allclose(aj.Record(0.1 * np.arange(6), {"x": x}).resample(0.1)["x"], x)


@pytest.mark.parametrize("spelling", ["m s-1", "m sec-1", "metres/second"])
def test_a_unit_has_many_spellings(spelling):
    assert same_unit(spelling, "m/s") and not same_unit(spelling, "m")

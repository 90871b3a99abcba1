import numpy as np
import pytest

from seqdesign_env.model.fitting.sample import find_row


@pytest.mark.parametrize("used", [0, 3, 9, 30])
def test_a_row_that_repeats_is_found_at_its_first_place(used):
    """Lookahead searches samples that are not pooled, where each subject has a row of its own."""
    values = np.random.default_rng(0).integers(6, size=30).tolist()
    rows = np.column_stack([np.ones(30), values])
    for value in range(7):
        first = [*values[:used], value].index(value)
        assert find_row(rows, used, np.array([1.0, value])) == first

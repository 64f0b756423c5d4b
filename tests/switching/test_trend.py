import numpy as np
import pytest

from torchcsa.switching.trend import BLOCK, Trend


@pytest.mark.parametrize(("offset", "least", "most"), [(0.0, 0.0, 0.01), (0.25, 0.8, 1.0)])
def test_haste_answers_to_an_offset_and_not_to_noise(offset, least, most):
    blocks = offset + np.random.default_rng(0).standard_normal((500, BLOCK, 1000))
    trend = Trend()
    trend.grow(blocks[0, 0])
    for block in blocks:
        for samples in block:
            trend.observe(samples)
        trend.review(BLOCK, 0.01)
    assert least <= (trend.haste() > 1).mean() <= most

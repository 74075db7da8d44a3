"""The samples that a board with an h is planned to take."""

import numpy as np
import pytest

from ssf_swarm.planning.pool import expected_slips, measured_slips, taken_per_frame


@pytest.mark.parametrize("seed", range(5))
def test_the_formulas_agree_with_pools_that_are_drawn(seed, channel):
    """Within 0.015, which is over four standard errors."""
    rng = np.random.default_rng(seed)
    slips = expected_slips(channel)
    spanned = rng.choice(3, (100_000, 8), p=[slips, 1 - 2 * slips, slips])
    kept = rng.random(8)
    h = int(rng.integers(1, 8))
    taken = np.minimum(h, rng.binomial(spanned, kept).sum(axis=1)).mean()
    assert taken_per_frame(kept[None], h, channel) == pytest.approx([taken], abs=0.015)
    heard = rng.binomial(spanned, channel.heard[seed])
    doubled = (heard == 2).sum() / heard.sum()
    assert measured_slips(doubled, channel) == pytest.approx(slips, rel=0.05)

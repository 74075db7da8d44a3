"""The probability that a weak opinion is correct, and that all opinions are, for SF and SSF.

There are n agents, m samples in a window, and δ-uniform noise. The results are sums of binomial
terms, not bounds. Terms past nine standard deviations are left out, and a sum of more than a few
thousand terms is taken on an even grid.
"""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from .noise import Floats
from .problem import Committed, Sources
from .votes import contest_vote, outvoted

# These three trade accuracy for time.
_TERMS = 3000  # A longer sum is thinned to a grid of about this many terms.
_STATES = 600  # A Markov chain with more states is binned to about this many.
_WIDE = 1e6  # the variance above which the binomial CDF is approximated


def ssf_weak(n: int, committed: Committed, delta: float, m: int) -> float:
    right, wrong = (delta + s / n * (1 - 4 * delta) for s in (committed.right, committed.wrong))
    tagged, weights = _support(m, right + wrong)
    return 1 - float(weights @ outvoted(tagged, right / (right + wrong or 1)))


def ssf_consensus(n: int, committed: Committed, delta: float, m: int, p_weak: float) -> float:
    """The chance that all but zealots are correct after any one aligned window but the first."""
    right_weak, weights = _support(n - committed.total, p_weak)
    right = right_weak + committed.right + committed.untagged_right
    reads_right = 2 * delta + right / n * (1 - 4 * delta)
    return float(weights @ _all_win(n - committed.zealots, m, reads_right))


def sf_weak(n: int, sources: Sources, delta: float, m: int) -> float:
    right, wrong = (delta + s / n * (1 - 2 * delta) for s in (sources.right, sources.wrong))
    return float(contest_vote(m, wrong, right).one[0])


def sf_consensus(n: int, delta: float, m: int, p_weak: float, w: int, short: int) -> float:
    """The chance that all n opinions are correct after `short` sub-phases of w samples, then m."""
    edges, reads_right, boosting = _boosting_chain(n, delta, w, short)
    before = np.diff(_at_most(edges, n, p_weak))
    return min(1.0, float(before @ boosting @ _all_win(n, m, reads_right)))


@lru_cache(maxsize=8)
def _boosting_chain(n: int, delta: float, w: int, steps: int) -> tuple[Floats, Floats, Floats]:
    """SF's short sub-phases as a Markov chain on the number of correct opinions.

    Returns the edges of the states' bins, each bin's chance that a sample is correct, and the
    transition matrix over all `steps`. Bins are finest near n/2, where the outcome is uncertain.
    """
    if n <= _STATES:
        edges = np.arange(-1.0, n + 1)
    else:
        near = n // 2 + np.round(np.linspace(-1, 1, _STATES - 100) * np.sqrt(n))
        edges = np.unique(np.concatenate([near, np.round(np.linspace(0, n, 100)), [-1, n - 1]]))
    reads_right = delta + (edges[:-1] + 1 + edges[1:]) / (2 * n) * (1 - 2 * delta)
    step = np.diff(_at_most(edges, n, 1 - outvoted(w, reads_right)[:, None]), axis=1)
    return edges, reads_right, np.linalg.matrix_power(step, steps)


def _at_most(count: Floats, n: int, p: Floats | float) -> Floats:
    """The binomial CDF. At a large variance, where scipy is slow, it is Edgeworth's series.

    The series is then accurate to 1e-7.
    """
    count, p = np.broadcast_arrays(count, p)
    chance = np.empty(count.shape)
    wide = n * p * (1 - p) > _WIDE
    # Imported here, since it takes half a second and a run on boards does not need it.
    from scipy.stats import binom, norm

    chance[~wide] = binom.cdf(count[~wide], n, p[~wide])
    count = count[wide]
    p = p[wide]
    spread = np.sqrt(n * p * (1 - p))
    z = (count + 0.5 - n * p) / spread
    chance[wide] = norm.cdf(z) - norm.pdf(z) * (1 - 2 * p) * (z**2 - 1) / (6 * spread)
    return chance


def _all_win(n: int, samples: int, p: Floats) -> Floats:
    with np.errstate(divide="ignore"):
        return np.exp(n * np.log1p(-outvoted(samples, p)))


def _support(trials: int, p: float) -> tuple[NDArray[np.int64], Floats]:
    """The values of Binomial(trials, p) that are worth summing over, and their weights."""
    p = min(max(p, 0.0), 1.0)
    reach = 9 * np.sqrt(trials * p * (1 - p)) + 30
    low = max(0, int(trials * p - reach))
    high = min(trials, int(trials * p + reach))
    # The stride is odd, so that the grid has both odd and even counts: only even ones can tie.
    values = np.arange(low, high + 1, (high - low) // _TERMS | 1)
    from scipy.stats import binom

    weights = binom.pmf(values, trials, p)
    return values, weights / weights.sum()

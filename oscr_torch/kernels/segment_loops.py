"""The probabilities of all segments (see `likelihood.segments`), and their gradient.

The first axis, n, runs over data sets and groups. Inner loops run over origins.
"""

import math
from typing import NamedTuple

import numpy as np

from oscr_torch.kernels.compiling import helper, kernel


class Rates(NamedTuple):
    """Their values; and, in a second one of these, their gradients."""

    entry: np.ndarray  # (n, occasion)
    moves: np.ndarray  # (n, status, step, state, state)
    unseen: np.ndarray  # (n, occasion, state)


@helper
def _chance(rates: Rates, n: int, status: int, t: int, source: int, state: int) -> float:
    """After the last occasion, everyone goes to state 0 at the end of the study."""
    return rates.moves[n, status, t, source, state] if t < rates.moves.shape[2] else 1.0 * (state == 0)


@helper
def _reach(rates: Rates, n: int, status: int, anchors: int, reached: np.ndarray) -> None:
    """reached[t, state, origin] = P(unseen since the origin, and arriving in this state at t), for origins before t."""
    occasions, states = rates.unseen.shape[1:]
    for state in range(states):
        reached[0, state, 0] = 0.0
    for t in range(occasions):
        origins = 1 + t * anchors
        reached[t, 0, 0] += rates.entry[n, t]
        for state in range(states):
            onward = reached[t + 1, state]
            for origin in range(origins):
                onward[origin] = 0.0
            for source in range(states):
                here, chance = reached[t, source], _chance(rates, n, status, t, source, state)
                for origin in range(origins):
                    onward[origin] += chance * rates.unseen[n, t, source] * here[origin]
                if source < anchors:
                    onward[origins + source] = chance


@kernel
def sum_logs(rates: Rates, counts: np.ndarray, reached: np.ndarray, total: np.ndarray, never_seen: np.ndarray) -> None:
    """`counts` is (n, status, occasion and end, anchor, origin). The results are (n, status)."""
    _, statuses, times, anchors, _ = counts.shape
    for n in range(len(counts)):
        for status in range(statuses):
            _reach(rates, n, status, anchors, reached)
            log_probability = 0.0
            for t in range(times):
                for state in range(anchors):
                    for origin in range(1 + t * anchors):
                        count = counts[n, status, t, state, origin]
                        if count:
                            log_probability += count * math.log(reached[t, state, origin])
            total[n, status], never_seen[n, status] = log_probability, reached[times - 1, 0, 0]


@helper
def _add_counted(slope: np.ndarray, weight: float, counts: np.ndarray, reached: np.ndarray, origins: int) -> None:
    for origin in range(origins):
        slope[origin] += weight * counts[origin] / (reached[origin] if counts[origin] else 1.0)


@helper
def _step_back(
    rates: Rates, by: Rates, n: int, status: int, t: int, anchors: int, reached: np.ndarray, slopes: np.ndarray
) -> None:
    origins, states = 1 + t * anchors, rates.unseen.shape[2]
    for source in range(states):
        here, slope, unseen = reached[t, source], slopes[t, source], rates.unseen[n, t, source]
        for origin in range(origins):
            slope[origin] = 0.0
        for state in range(states):
            onward, chance, flow = slopes[t + 1, state], _chance(rates, n, status, t, source, state), 0.0
            for origin in range(origins):
                slope[origin] += chance * unseen * onward[origin]
                flow += here[origin] * onward[origin]
            by.unseen[n, t, source] += chance * flow
            if t < rates.moves.shape[2]:
                by.moves[n, status, t, source, state] = unseen * flow + (
                    onward[origins + source] if source < anchors else 0.0
                )


@kernel
def gradient(
    rates: Rates,
    counts: np.ndarray,
    reached: np.ndarray,
    slopes: np.ndarray,
    by_total: np.ndarray,
    by_never_seen: np.ndarray,
    by: Rates,
) -> None:
    """Of `sum_logs`. `slopes` is the gradient in `reached`."""
    _, statuses, times, anchors, _ = counts.shape
    for n in range(len(counts)):
        for status in range(statuses):
            _reach(rates, n, status, anchors, reached)
            slopes[times - 1] = 0.0
            slopes[times - 1, 0, 0] = by_never_seen[n, status]
            for t in range(times - 1, -1, -1):
                if t < times - 1:
                    _step_back(rates, by, n, status, t, anchors, reached, slopes)
                for state in range(anchors):
                    _add_counted(
                        slopes[t, state],
                        by_total[n, status],
                        counts[n, status, t, state],
                        reached[t, state],
                        1 + t * anchors,
                    )
                if t < times - 1:
                    by.entry[n, t] += slopes[t, 0, 0]

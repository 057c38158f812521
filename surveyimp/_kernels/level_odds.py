"""The odds of an item's levels, from linear predictions of their indicators."""

from __future__ import annotations

import numpy as np

from surveyimp._base.types import Array
from surveyimp._kernels.jit import NO_ALLOCATION, compiled

_MOST_LOG_ODDS = 300.0
_NEVER_CERTAIN = 0.995  # keeps a perfect prediction's odds finite


def level_odds(scores: Array, shares: Array, explained: Array) -> Array:
    """Rows × levels, up to a factor for each row, by linear discriminant analysis.

    `scores` predict all levels but the first, `shares` are those levels' means, and `explained`
    is the scores' covariance with them.
    """
    count = len(shares)
    to_all = np.column_stack([-np.ones(count), np.eye(count)])
    prior = np.maximum(np.append(1 - shares.sum(), shares), 1e-9)
    root = np.sqrt(prior)
    between = to_all.T @ (explained + explained.T) @ to_all / 2 / np.outer(root, root)
    strength, directions = np.linalg.eigh(between)
    strength = np.clip(strength, 0, _NEVER_CERTAIN)
    scaled = directions / root[:, None]
    slopes = to_all @ (scaled / (1 - strength)) @ scaled.T
    intercepts = np.log(prior) - (scaled**2 * strength / (1 - strength)).sum(axis=1) / 2
    coefficients = np.vstack([slopes, intercepts - shares @ slopes]).astype(np.float32)
    logits = np.empty((len(scores), count + 1))
    _logits(np.ascontiguousarray(scores), coefficients.T.astype(scores.dtype, "C"), logits)
    return np.exp(logits, out=logits)


def log_odds_of_halves(odds: Array, units: Array, level: Array, bounds: Array) -> Array:
    """For each unit, the upper half of its level's part against the lower.

    `bounds` is levels × 3: where each one's part starts, is halved and ends.
    """
    ratios = np.empty(len(units))
    _ratios(odds, units, level, bounds, ratios)
    return np.log(ratios, out=ratios)


@compiled(**NO_ALLOCATION)
def _logits(scores: Array, by_level: Array, logits: Array) -> None:
    """In the scores' own precision, and less each row's largest."""
    count = scores.shape[1]
    for row in range(len(scores)):
        largest = -np.inf
        for level in range(len(by_level)):
            total = by_level[level, 0] * scores[row, 0]
            for each in range(1, count):
                total += by_level[level, each] * scores[row, each]
            logits[row, level] = by_level[level, count] + total
            largest = max(largest, logits[row, level])
        for level in range(len(by_level)):
            rounded = scores.dtype.type(logits[row, level] - largest)
            logits[row, level] = max(rounded, -_MOST_LOG_ODDS)


@compiled(**NO_ALLOCATION)
def _ratios(odds: Array, units: Array, level: Array, bounds: Array, ratios: Array) -> None:
    for place in range(len(units)):
        own, part = odds[units[place]], bounds[level[place]]
        lower = upper = 0.0
        for each in range(part[0], part[1]):
            lower += own[each]
        for each in range(part[1], part[2]):
            upper += own[each]
        ratios[place] = upper / lower

"""Drawing donors whose score, a single number, is near a recipient's."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from surveyimp._base.types import Array
from surveyimp._kernels.jit import NO_ALLOCATION, compiled, in_threads
from surveyimp._kernels.radix import sort_by_bits

_RECIPIENTS_PER_TASK = 8192
_SCORE_BITS = 26


class Scored(NamedTuple):
    """Units, each with a score and a block that no match crosses."""

    score: Array
    block: Array


def draw_near(donors: Scored, weights: Array, recipients: Scored, k: int, uniforms: Array) -> Array:
    """For each uniform number (recipients × draws), a donor's position, or -1 in a bare block.

    The draw is by weight among the k nearest donors, or among all those tied for nearest if they
    are more. Other ties go by position, so shuffle the donors.
    """
    drawn = np.full(uniforms.shape, -1, np.int32)
    if len(weights) == 0 or len(uniforms) == 0:
        return drawn
    # Block, score and position in one integer sort quickly, and alike on every processor.
    position_bits = len(weights).bit_length()
    block_bits = int(max(donors.block.max(), recipients.block.max()) + 1).bit_length()
    bits = min(_SCORE_BITS, 63 - position_bits - block_bits)
    low = float(donors.score.min())
    unit = (2**bits - 1) / ((float(donors.score.max()) - low) or 1)

    def keys_of(units: Scored, position_bits: int) -> Array:
        keys = np.empty(len(units.score), np.int64)
        score, block = np.asarray(units.score, float), np.asarray(units.block, np.int64)
        _pack(score, block, low, unit, bits, position_bits, keys)
        return keys

    keys, wanted = keys_of(donors, position_bits), keys_of(recipients, 0)
    keys = sort_by_bits(keys, position_bits, position_bits + bits + block_bits)
    order, cumulative = np.empty(len(keys), np.int32), np.zeros(len(keys) + 1)
    _unpack(keys, position_bits, np.asarray(weights, float), order, cumulative)

    def draw(first: int) -> None:
        run = slice(first, first + _RECIPIENTS_PER_TASK)
        _draw(keys, order, cumulative, wanted[run], bits, k, uniforms[run], drawn[run])

    in_threads(draw, range(0, len(wanted), _RECIPIENTS_PER_TASK))
    return drawn


@compiled(**NO_ALLOCATION)
def _pack(
    score: Array, block: Array, low: float, unit: float, bits: int, position_bits: int, keys: Array
) -> None:
    highest, positions = (1 << bits) - 1.0, (1 << position_bits) - 1
    for i in range(len(keys)):
        level = np.int64(min(max(np.rint((score[i] - low) * unit), 0.0), highest))
        keys[i] = (((block[i] << bits) | level) << position_bits) | (i & positions)


@compiled(**NO_ALLOCATION)
def _unpack(
    keys: Array, position_bits: int, weights: Array, order: Array, cumulative: Array
) -> None:
    total = 0.0
    for i in range(len(keys)):
        order[i] = position = keys[i] & ((1 << position_bits) - 1)
        keys[i] >>= position_bits
        total += weights[np.uint64(position)]
        cumulative[i + 1] = total


@compiled(**NO_ALLOCATION)
def _first_at_least(values: Array, low: int, high: int, target: float) -> int:
    """Without branches, which the processor could only guess."""
    count = high - low
    while count > 1:
        half = count >> 1
        low += half * (values[np.uint64(low + half - 1)] < target)
        count -= half
    return low + (count > 0 and values[low] < target)


@compiled(**NO_ALLOCATION)
def _draw(
    keys: Array,
    order: Array,
    cumulative: Array,
    wanted: Array,
    bits: int,
    k: int,
    uniforms: Array,
    drawn: Array,
) -> None:
    count = len(keys)
    start = count - count  # a plain 0 would make numba compile the search twice
    for i in range(len(wanted)):
        key = wanted[i]
        low = high = _first_at_least(keys, start, count, key)
        while high - low < k:
            below = low > 0 and keys[low - 1] >> bits == key >> bits
            above = high < count and keys[high] >> bits == key >> bits
            if not (below or above):
                break
            is_first = low == high
            if above and (not below or keys[high] - key <= key - keys[low - 1]):
                high += 1
                if is_first and high < count and keys[high] == keys[low]:
                    high = _first_at_least(keys, high, count, keys[low] + 1)
            else:
                low -= 1
                if is_first and low > 0 and keys[low - 1] == keys[low]:
                    low = _first_at_least(keys, start, low, keys[low])
        if high > low:
            total = cumulative[high] - cumulative[low]
            for draw in range(uniforms.shape[1]):
                target = cumulative[low] + uniforms[i, draw] * total
                drawn[i, draw] = order[_first_at_least(cumulative, low + 1, high, target) - 1]

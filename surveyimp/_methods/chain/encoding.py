"""Items and terms as the numeric columns that the chain's models work on."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy

from surveyimp._base.types import Array
from surveyimp._kernels.coding import first_of_each, weighted_quantiles
from surveyimp._spec.model import Item, Spec

MOST_LEVELS = 20  # rarer ones share a column
RARE = "rare level"
_MOST_ORDERED_LEVELS = 12
_MOST_TERM_LEVELS = 60
_HEAP_SHARE = 0.1
_LEAST_BESIDE_HEAP = 10
_SKEWED = 1.0
_FARTHEST = 4.0  # standard deviations


@dataclass(frozen=True)
class Aspect:
    """What one model predicts about an item: its level, or a number.

    Rows without an answer have a level of -1 and `columns` of 0.
    """

    name: str  # level, rare level, heap, amount or ranks
    answered: Array
    columns: Array  # rows × one number, or the indicators of every level but the first
    levels: Array | None = None


def item_aspects(item: Item, may_donate: Array, spare_columns: bool) -> list[Aspect]:
    """One aspect; or for an amount with a heap, whether it lies there, and else how large it is.
    Very many levels take two as well.

    Without `spare_columns`, an ordered item is one number rather than a column for each level.
    """
    answered = (item.codes >= 0) & (item.codes < item.levels)
    is_number = item.levels > 2 and (item.levels > _MOST_ORDERED_LEVELS or not spare_columns)
    if item.kind == "nominal" or (item.kind == "ordinal" and not is_number):
        codes = np.where(answered, item.codes, -1)
        common = _levels("level", codes, may_donate)
        return [
            common,
            *_rare_levels(common, codes, may_donate),
        ]
    values = item.numbers if item.numbers is not None else item.codes.astype(float)
    heap = _heap(values[answered & may_donate]) if item.kind == "continuous" else None
    if heap is None:
        return [_number(values, answered)]
    beside = answered & (values != heap)
    return [_levels("heap", np.where(answered, beside, -1), may_donate), _number(values, beside)]


def _levels(name: str, codes: Array, may_donate: Array) -> Aspect:
    """The commonest levels that donors hold keep their order, and the others join the last."""
    counts = np.bincount(codes[(codes >= 0) & may_donate], minlength=codes.max() + 1)
    common = np.argsort(-counts, kind="stable")[:MOST_LEVELS]
    count = int(np.count_nonzero(counts[common]))
    kept = np.sort(common[: count - 1 if np.count_nonzero(counts) > count else count])
    number = np.full(len(counts) + 1, max(count - 1, 0), np.int8)
    number[kept], number[-1] = np.arange(len(kept)), -1
    levels = number[codes]
    indicators = levels[:, None] == np.arange(1, count)
    return Aspect(name, codes >= 0, indicators.astype(np.float32), levels)


def _rare_levels(common: Aspect, codes: Array, may_donate: Array) -> list[Aspect]:
    """Which of the levels that share the last column it is, if several do. This has no column."""
    pooled = common.levels == common.columns.shape[1]
    if len(np.unique(codes[pooled & may_donate])) < 2:
        return []
    return [Aspect(RARE, pooled, common.columns[:, :0], np.where(pooled, 0, -1))]


def _heap(values: Array) -> float | None:
    """A value that many hold and that is unlike its neighbours: 0, the lowest or the highest."""
    if len(values) == 0:
        return None
    count, value = max((np.count_nonzero(values == v), v) for v in (0, values.min(), values.max()))
    is_heap = (
        count >= max(_HEAP_SHARE * len(values), 3) and len(values) - count >= _LEAST_BESIDE_HEAP
    )
    return value if is_heap else None


def _number(values: Array, answered: Array) -> Aspect:
    """Standardised; a skewed amount goes by the normal scores of its ranks."""
    column, name = np.zeros((len(values), 1), np.float32), "amount"
    known = values[answered]
    if len(known) and known.min() < known.max():
        known = known / np.abs(known).max()
        scores = (known - known.mean()) / known.std()
        if abs((scores**2 * scores).mean()) > _SKEWED:
            _, place, ties = np.unique(known, return_inverse=True, return_counts=True)
            scores, name = (
                scipy.special.ndtri((ties.cumsum() - ties / 2) / len(known))[place],
                "ranks",
            )
        column[answered, 0] = np.clip(scores, -_FARTHEST, _FARTHEST)
    return Aspect(name, answered, column)


def standardised(matrix: Array) -> Array:
    centred = matrix - matrix.mean(axis=0)
    spread = centred.std(axis=0)
    varies = spread > 1e-12 * np.abs(matrix).max(axis=0, initial=0)
    return (centred * varies / np.where(varies, spread, 1)).astype(np.float32)


def term_columns(spec: Spec, spare_columns: bool) -> Iterator[tuple[str, Array]]:
    """The formula's terms by name, as the model matrix has them and a little more freely.

    A number with few values, or with value labels, may be a code, so each value gets a column.
    With `spare_columns`, other numbers may bend at their terciles.
    """
    assert spec.model_matrix is not None
    coded = {term.name: term for term in spec.plain_terms if term.kind == "nominal"}
    for name, column in zip(spec.model_columns, spec.model_matrix.T, strict=True):
        if name not in coded and column.min() < column.max():
            yield re.sub(r"(?<![ (])\[.*?\](?=:|$)| is missing$", "", name), column[:, None]
    for term in spec.plain_terms:
        known = ~np.isnan(term.values)
        if term.kind == "nominal":
            yield term.name, _indicators(np.unique(term.values, return_inverse=True)[1])
        elif spare_columns and known.any():
            ones = np.ones(known.sum())
            for knot in weighted_quantiles(term.values[known], ones, np.array([1, 2]) / 3):
                yield term.name, np.where(known, np.maximum(term.values - knot, 0), 0)[:, None]


def rule_columns(spec: Spec) -> Iterator[tuple[str, Array]]:
    for column in spec.rule_covariates():
        known = ~np.isnan(column.values)
        if column.kind == "nominal":
            yield column.name, _indicators(np.unique(column.values, return_inverse=True)[1])
        else:
            yield column.name, np.column_stack([_number(column.values, known).columns, known])


def cell_columns(spec: Spec) -> Iterator[tuple[str, Array]]:
    if spec.cell_classifiers:
        yield "cells", _indicators(spec.classes)


def weight_columns(spec: Spec) -> Iterator[tuple[str, Array]]:
    """Among a few neighbours, a draw by weight undoes only part of an informative design."""
    positive = spec.weights[spec.weights > 0]
    if len(positive) and positive.min() < positive.max():
        yield "(weight)", np.log(np.maximum(spec.weights, positive.min()))[:, None]


def _indicators(codes: Array) -> Array:
    counts = np.bincount(codes)
    order = np.lexsort((first_of_each(codes, len(counts)), -counts))
    return (codes[:, None] == order[1:_MOST_TERM_LEVELS]).astype(float)

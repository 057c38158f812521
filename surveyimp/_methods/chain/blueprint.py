"""What a chain does in each cycle, worked out once: its columns, its steps and their order."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from surveyimp._base.errors import SurveyImpError
from surveyimp._base.limits import require_memory
from surveyimp._base.types import Array
from surveyimp._methods.chain import encoding
from surveyimp._methods.chain.encoding import Aspect
from surveyimp._methods.chain.households import Households
from surveyimp._methods.chain.routing import Routing
from surveyimp._spec.model import Interaction, Predictors, Spec

_UNITS_PER_COLUMN = 10


@dataclass(frozen=True, eq=False)
class Step:
    """One model and one draw: an aspect of an item."""

    item: int
    aspect: Aspect
    targets: Array  # its columns in the chain's matrix
    predictors: Array
    terms: Array  # the predictors that are the formula's or the user's own
    products: tuple[Interaction, ...]
    respondents: Array
    effective_size: float  # of the respondents
    recipients: Array
    households: Households | None

    @cached_property
    def others(self) -> Array:
        """The rows that the model is not fitted on."""
        outside = np.ones(len(self.aspect.answered), bool)
        outside[self.respondents] = False
        return np.flatnonzero(outside)


def effective_size(weights: Array) -> float:
    return float(weights.sum() ** 2 / (weights @ weights)) if weights.any() else 0.0


class Blueprint:
    """The chain's matrix has a column of ones, then the terms, then each item's own columns."""

    def __init__(
        self, spec: Spec, predictors: Mapping[int, Predictors], shared: Mapping[int, Array]
    ) -> None:
        self.spec = spec
        self.weights = spec.weights * spec.may_donate / (spec.weights.mean() or 1)
        assert spec.model_matrix is not None
        width = spec.model_matrix.shape[1] + 2 * len(spec.plain_terms)
        width += sum(
            1 if item.kind == "continuous" else min(item.levels, encoding.MOST_LEVELS) - 1
            for item in spec.items
        )
        spare = width * _UNITS_PER_COLUMN <= effective_size(self.weights)
        aspects = [
            encoding.item_aspects(item, spec.may_give(place), spare)
            for place, item in enumerate(spec.items)
        ]
        self.routing = Routing(spec, np.array([own[0].name == "heap" for own in aspects]))
        self.names = ["(intercept)"]  # the variable behind each column
        self._blocks = [np.ones((len(spec), 1), np.float32)]
        self._cells = self._append(encoding.cell_columns(spec))
        self._terms = self._append(
            [
                *encoding.term_columns(spec, spare),
                *encoding.rule_columns(spec),
                *encoding.weight_columns(spec),
            ]
        )
        self.columns: list[Array] = []
        self._of_item: list[Array] = []
        for item, own in zip(spec.items, aspects, strict=True):
            blocks = [aspect.columns for aspect in own]
            if item.has_skips:
                blocks.append((item.codes == item.levels)[:, None].astype(np.float32))
            self._of_item.append(blocks[0] if len(blocks) == 1 else np.hstack(blocks))
            self.columns.append(self._append([(str(item.name), self._of_item[-1])], scale=False))
        require_memory(
            12.0 * len(spec) * len(self.names) + 32.0 * len(self.names) ** 2,
            f"The chain's {len(self.names):,} columns",
            "Impute fewer items in one call, or use by=.",
        )
        self.answers = np.concatenate(self._blocks, axis=1)  # 0 at the gaps
        del self._blocks
        self.gap_counts = spec.missing.sum(axis=0)
        self.households = {item: Households(spec, item, codes) for item, codes in shared.items()}
        self.steps_of = {
            item: list(self._steps(item, aspects[item], predictors.get(item)))
            for item in self.routing.order
            if spec.missing[:, item].any()
        }
        self.steps = [step for steps in self.steps_of.values() for step in steps]

    def answers_of(self, item: int, rows: Array) -> Array:
        """These rows' values in an item's columns."""
        return self._of_item[item].take(rows, axis=0)

    def _append(self, blocks: Iterable[tuple[str, Array]], scale: bool = True) -> Array:
        first = len(self.names)
        for name, block in blocks:
            self._blocks.append(encoding.standardised(block) if scale else block)
            self.names += [name] * block.shape[1]
        return np.arange(first, len(self.names))

    def _steps(self, item: int, aspects: list[Aspect], given: Predictors | None) -> Iterable[Step]:
        spec, households = self.spec, self.households.get(item)
        # A follow-up would give its filter away, and the chain could never move.
        barred = {item, *self.routing.follow_ups[item]}
        given = given or Predictors(True, tuple(range(len(spec.items))), ())
        used = {part for product in given.products for part, _ in product.parts}
        if not given.has_terms:
            used |= set(given.items)
        if clash := [spec.items[other].name for other in barred if other in used]:
            raise SurveyImpError(
                f"predictors for {spec.items[item].name!r}: {clash[0]!r} is its follow-up, and so "
                "cannot predict it. An answered follow-up restricts its filter in any case."
            )
        extra = len(self.names) + np.arange(sum(product.width for product in given.products))
        terms = np.concatenate([self._cells, *([self._terms] if given.has_terms else []), extra])
        others = [self.columns[other] for other in given.items if other not in barred]
        gaps = spec.missing[:, item]
        recipients = np.flatnonzero(gaps) if households is None else households.unanswered
        first = 0
        for aspect in aspects:
            width = aspect.columns.shape[1]
            respondents = np.flatnonzero(aspect.answered & spec.may_give(item))
            yield Step(
                item,
                aspect,
                self.columns[item][first : first + width],
                np.concatenate([terms, *others]),
                terms,
                given.products,
                respondents,
                effective_size(self.weights[respondents]),
                recipients,
                households,
            )
            first += width

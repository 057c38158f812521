"""Rows of an imputed file: whose they are, and where each item's value comes from."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from surveyimp._base.types import Array
from surveyimp._kernels.draws import stable_order

NO_DONOR = -1


@dataclass(frozen=True)
class Rows:
    """`donor` is rows × items: the unit itself for its own answer, or NO_DONOR for `values`."""

    unit: Array
    donor: Array
    fraction: Array
    values: Mapping[int, Array] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.unit)

    @classmethod
    def own(cls, unit: Array, n_items: int) -> Rows:
        """The units as they answered."""
        return cls(unit, np.repeat(unit[:, None], n_items, axis=1), _ones(len(unit)))

    @classmethod
    def filling(
        cls, unit: Array, needs: Array, donor: Array, fraction: Array | None = None
    ) -> Rows:
        """Each row takes the items it needs from one donor."""
        sources = np.where(needs, donor[:, None], unit[:, None])
        return cls(unit, sources, _ones(len(unit)) if fraction is None else fraction)

    @classmethod
    def of_values(cls, unit: Array, values: Array) -> Rows:
        """Rows of a single item that takes the given values."""
        return cls(unit, np.full((len(unit), 1), NO_DONOR), _ones(len(unit)), {0: values})

    @classmethod
    def concatenate(cls, parts: Sequence[Rows]) -> Rows:
        if len(parts) == 1:
            return parts[0]
        values = {
            item: np.concatenate([p.values.get(item, np.full(len(p), np.nan)) for p in parts])
            for item in {item for part in parts for item in part.values}
        }
        unit, donor, fraction = (
            np.concatenate([getattr(part, name) for part in parts])
            for name in ("unit", "donor", "fraction")
        )
        return cls(unit, donor, fraction, values)

    @property
    def imputed(self) -> Array:
        return self.donor != self.unit[:, None]

    def recipients(self) -> Rows:
        """The rows in which something is imputed."""
        return self.take(np.flatnonzero(self.imputed.any(axis=1)))

    @property
    def sole_donor(self) -> Array:
        """For rows that take all their imputed items from one donor."""
        return self.donor[np.arange(len(self)), self.imputed.argmax(axis=1)]

    def take(self, rows: Array | slice) -> Rows:
        values = {item: given[rows] for item, given in self.values.items()}
        if isinstance(rows, np.ndarray) and rows.dtype.kind in "iu":
            donor = self.donor.take(rows, axis=0)  # much quicker than indexing
        else:
            donor = self.donor[rows]
        return Rows(self.unit[rows], donor, self.fraction[rows], values)

    def weighted(self, fraction: Array | float) -> Rows:
        return replace(self, fraction=np.broadcast_to(np.asarray(fraction, float), len(self)))

    def placed(self, positions: Array) -> Rows:
        """Rows of a subset, renumbered as rows of the table it was taken from."""
        donor = np.where(self.donor == NO_DONOR, NO_DONOR, positions[self.donor])
        return replace(self, unit=positions[self.unit], donor=donor)

    def of_items(self, items: Sequence[int]) -> Rows:
        """These rows with some of the items alone."""
        values = {place: self.values[i] for place, i in enumerate(items) if i in self.values}
        return Rows(self.unit, self.donor[:, list(items)], self.fraction, values)

    def overlaid(self, items: Sequence[int], other: Rows) -> Rows:
        """These rows, with some items taken from equally many rows of those items alone."""
        donor = self.donor.copy()
        donor[:, items] = other.donor
        values = {**self.values, **{items[item]: given for item, given in other.values.items()}}
        return Rows(self.unit, donor, self.fraction * other.fraction, values)

    def whole_file(self, n_units: int) -> tuple[Rows, Array]:
        """These rows and one for every other unit, by unit; and each one's place here, or -1."""
        counts = np.bincount(self.unit, minlength=n_units)
        others = Rows.own(np.flatnonzero(counts == 0), self.donor.shape[1])
        both = Rows.concatenate([self, others])
        if len(both) == n_units:
            order = np.empty(n_units, np.int64)
            order[both.unit] = np.arange(n_units)
        else:
            order = stable_order(both.unit)
        return both.take(order), np.where(order < len(self), order, -1)


def _ones(count: int) -> Array:
    return np.broadcast_to(1.0, count)

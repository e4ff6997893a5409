"""The variables of several models, as linear maps on the rows of all of them."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import sparse

from akmboot.columns.encode import Codes
from akmboot.kernels.jit import Flags, Ints
from akmboot.kernels.segments import take
from akmboot.moments.maps import LinearMap, Maps
from akmboot.sample.union import Union
from akmboot.spec.model import Model
from akmboot.spec.variables import Variable, effect_of


@dataclass(frozen=True, kw_only=True)
class MapsAcross(Maps):
    """Builds maps from a block in which the models' coefficients stand one below the other."""

    union: Union
    models: Mapping[str, Maps]
    first: Mapping[str, int] = field(default_factory=dict)
    """Where each model's coefficients start in the block."""
    first_rows: Ints | None = None
    """If the maps have one row for each cell, the row of the union that stands for it."""

    @classmethod
    def of(
        cls, union: Union, panel: Model, models: Mapping[str, Maps], first: Mapping[str, int] | None = None
    ) -> "MapsAcross":
        return cls(union.sample, panel, union=union, models=models, first=first or {})

    def by_cell(self) -> "MapsAcross":
        if len(self.rows.cells.firm) == self.rows.n_rows:
            return self
        first_rows = self.sample.cells.row_start[:-1]
        return replace(self, shard=self.rows.by_cell(self.sample.cell_weight()), first_rows=first_rows)

    def rows_of_model(self, name: str | None) -> Flags | bool:
        return True if name is None else self.union.rows_of(name)

    def mean_effect(self, name: str, model: str | None) -> float:
        assert model is not None
        return self.models[model].mean_effect(name, model)

    def carried(self, variable: Variable, model: str | None) -> LinearMap:
        """An effect is looked up by its identifier, so any row can have it. Other variables stay with their rows."""
        assert model is not None
        maps, places = self.models[model], self.union.places[model]
        if not variable.effects:  # It needs nothing of the model but its rows.
            return LinearMap(np.where(self.union.rows_of(model), variable.own_map(self).fitted, np.nan))
        if (effect := effect_of(variable)) is None:
            found: LinearMap = variable.own_map(maps).found_by(places, self.union.row_numbers)
        else:
            by_cell, key = maps.by_cell(), self.union.identifiers[model][effect]
            places = places if by_cell is maps else take(places, maps.sample.cells.row_start[:-1])
            seeks = key if self.first_rows is None else Codes(take(key.codes, self.first_rows), key.count)
            found = variable.own_map(by_cell).found_by(take(key.codes, places), seeks)
        first = self.first.get(model, 0)
        if found.place is None:
            return found
        if (entries := found.entries) is None:
            return found._replace(place=found.place + np.int32(first))
        shape = entries.shape[0], first + entries.shape[1]
        return found._replace(entries=sparse.csr_array((entries.data, entries.indices + first, entries.indptr), shape))

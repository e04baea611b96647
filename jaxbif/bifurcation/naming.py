"""Giving fixed points the names and the order that they have in the figures of an atlas."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import xarray as xr

from jaxbif.bifurcation.cycles import FixedPoint
from jaxbif.bifurcation.ownership import FixedPointGrid
from jaxbif.bifurcation.results import Bifurcation, SpecialPoint
from jaxbif.engine.surveys.branches import branch_names, branch_order, nonzero_states
from jaxbif.models.model import Model
from jaxbif.storage.tables.columns import distinct

# The most fixed points that meet in a bifurcation of each kind. In the others there is only one.
_MEETING = {"fold": 2, "transcritical": 2, "border_collision": 2, "pitchfork": 3, "cusp": 3}
_UNDECLARED = "undeclared"


class FixedPointNames:
    """Tells which of an atlas's fixed points a result belongs to.

    Args:
        model: The map. Its declared equilibria, if it has any, give the names and their order.
        atlas: A scan of "stability" that covers the results. Without one, a fixed point that was
            not declared is named as an atlas would name it: `origin`, `boundary` or `interior`.
        axes: The parameters of that scan.
    """

    def __init__(self, model: Model, atlas: xr.Dataset | None = None, axes: Iterable[str] = ()):
        self.model = model
        self.grid = None if atlas is None else FixedPointGrid(atlas, list(axes))
        self.names = list(model.equilibrium_names) if self.grid is None else self.grid.names

    def position(self, name: str | None) -> int:
        """Return the key that sorts names as the atlas does, with any others last."""
        return self.names.index(name) if name in self.names else len(self.names)

    def named(self, points: Sequence[FixedPoint]) -> list[FixedPoint]:
        """Return the fixed points at the model's own parameters, each with a name."""
        states = [each.state for each in points]
        names = [each.name for each in points]
        if not self.model.equilibrium_names:
            names = self._in_atlas(states)
        others = [at for at, name in enumerate(names) if name is None]
        others.sort(key=lambda at: branch_order(states[at][None]))
        new = distinct(self._by_place([states[at] for at in others]), self.names)
        for at, name in zip(others, new, strict=False):
            names[at] = name
        return [dataclasses.replace(x, name=name) for x, name in zip(points, names, strict=True)]

    def in_order(self, points: Iterable[FixedPoint]) -> list[FixedPoint]:
        """Return named fixed points in the order of an atlas's panels."""
        return sorted(points, key=lambda x: (self.position(x.name), branch_order(x.state[None])))

    def of(self, found: Bifurcation | SpecialPoint | xr.Dataset) -> list[str]:
        """Return the names of the fixed points that take part in a bifurcation, or in a curve."""
        owners: list[int] = []
        if isinstance(found, xr.Dataset):
            states = found["orbit"].values[:, 0]
            if self.grid is not None:
                owners = self.grid.on_curve(found, _MEETING.get(found.attrs["kind"], 1))
        else:
            states = found.state[None]
            kinds = (found.kind, *getattr(found, "curves", ()))
            kind = max(kinds, key=lambda each: _MEETING.get(each, 1))
            if self.grid is not None:
                owners = self.grid.at(found.params, found.state, kind)[: _MEETING.get(kind, 1)]
        if owners:
            return [self.names[at] for at in sorted(owners)]
        return [_UNDECLARED] if self.model.equilibrium_names else list(branch_names([states]))

    def with_nonzero(self, states: Sequence[bool]) -> list[str]:
        """Return the atlas's fixed points on which just these states are not 0."""
        return [
            name
            for name in self.names
            if len(points := self.samples(name)[1]) and nonzero_states(points) == tuple(states)
        ]

    def samples(self, name: str) -> tuple[Mapping[str, np.ndarray], np.ndarray]:
        """Return the parameters of the cells in which a fixed point exists, and its states."""
        if self.grid is None:
            return {}, np.empty((0, len(self.model.state_names)))
        states = self.grid.states[..., self.names.index(name), :]
        cells = np.nonzero(np.isfinite(states).all(axis=-1))
        axes = zip(self.grid.axes.items(), cells, strict=True)
        return {axis: values[at] for (axis, values), at in axes}, states[cells]

    def _by_place(self, states: Sequence[np.ndarray]) -> Sequence[str]:
        if self.model.equilibrium_names:
            return [_UNDECLARED] * len(states)
        return branch_names([each[None] for each in states])

    def _in_atlas(self, states: Sequence[np.ndarray]) -> list[str | None]:
        """Return the atlas's name for each fixed point at the model's parameters, if it has one."""
        grid, params = self.grid, self.model.params
        names: list[str | None] = [None] * len(states)
        if grid is None:
            return names
        if all(values[0] <= params[name] <= values[-1] for name, values in grid.axes.items()):
            for at, state in enumerate(states):
                free = (self.names[each] for each in grid.at(params, state, "flip"))
                names[at] = next((each for each in free if each not in names), None)
            return names
        # Outside the atlas, only the states that are 0 and the order of the values can tell.
        for nonzero in {tuple(each != 0) for each in states}:
            alike = [at for at, each in enumerate(states) if tuple(each != 0) == nonzero]
            alike.sort(key=lambda at: tuple(states[at]))
            if len(known := self.with_nonzero(nonzero)) == len(alike):
                for at, name in zip(alike, known, strict=True):
                    names[at] = name
        return names

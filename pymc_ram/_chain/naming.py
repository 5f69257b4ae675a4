"""How messages refer to a step, its groups and its coordinates."""

from dataclasses import dataclass

import numpy as np

from .._model.layout import Coords, Layout


@dataclass(frozen=True)
class Naming:
    kind: str
    layout: Layout
    coords: Coords
    carried: tuple[str, ...] = ()

    @property
    def title(self) -> str:
        carried = f", interweave=[{', '.join(self.carried)}]" if self.carried else ""
        return f"{self.kind}([{self.layout.summary}]{carried})"

    def where(self, lanes: np.ndarray) -> str:
        """Name the groups in a mask, as a phrase to append. It is empty without groups."""
        if not self.layout.groups:
            return ""
        names = self.layout.group_labels(self.coords)
        shown = [names[g] for g in np.flatnonzero(lanes)[:10]] + ["..."] * int(lanes.sum() > 10)
        return f" in {lanes.sum()} of {len(lanes)} groups ({self.layout.groups} = {', '.join(shown)})"

    def coordinate(self, lane: int, index: int) -> str:
        return self.layout.labels(self.coords)[index] + self.where(np.arange(self.layout.lanes) == lane)

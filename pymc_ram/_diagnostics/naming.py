"""How messages refer to a step, its groups and its coordinates."""

from dataclasses import dataclass

import numpy as np

from .._model.layout import Coords, Layout


@dataclass(frozen=True)
class Naming:
    """The names of a step, its groups and its coordinates, as they appear in messages."""

    kind: str
    layout: Layout
    coords: Coords
    carried: tuple[str, ...] = ()

    @property
    def title(self) -> str:
        carried = f", interweave=[{', '.join(self.carried)}]" if self.carried else ""
        return f"{self.kind}([{self.layout.summary}]{carried})"

    def where(self, members: np.ndarray) -> str:
        """Name the groups in a mask, as a phrase to append. It is empty without groups."""
        if not self.layout.groups:
            return ""
        names = self.layout.group_labels(self.coords)
        shown = [names[g] for g in np.flatnonzero(members)[:10]] + ["..."] * int(members.sum() > 10)
        return f" in {members.sum()} of {len(members)} groups ({self.layout.groups} = {', '.join(shown)})"

    def coordinate(self, member: int, index: int) -> str:
        return self.layout.labels(self.coords)[index] + self.where(np.arange(self.layout.members) == member)

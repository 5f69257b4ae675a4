"""A log density with a random term, such as `pm.Simulator`'s: the pseudo-marginal method."""

import numpy as np

from .._kernels.chain import Chain
from .._kernels.state import HUGE
from .block import BlockDensity, BlockGraph
from .compiling import Compiler
from .context import Watch, shared_inputs
from .terms import sums


class NoisyDensity(BlockDensity):
    """Keeps the current estimate of the random terms until a proposal is accepted.

    Drawing it again would sample another distribution. When other blocks move, only the exact terms
    that read them are evaluated again.
    """

    def __init__(self, block: BlockGraph) -> None:
        for term in block.terms:
            if term.is_random and (outside := sorted(v.name for v in term.roots if v in block.others)):
                raise ValueError(
                    f"The log density of {term.name} is a random estimate, and depends on "
                    f"{', '.join(outside)} outside this step. Two steps cannot share one estimate, so "
                    "the posterior would be wrong. Put all that it depends on in one step."
                )
        super().__init__(block)
        exposed = [term for term in block.terms if not term.roots.isdisjoint(block.others)]
        own = [term.value for term in block.terms if term.roots.isdisjoint(block.others)]
        self._data = Watch(shared_inputs(own))
        self._exposed = None
        if exposed:
            compiler = Compiler(block.model, block.compile_kwargs)
            self._exposed = compiler.function([self._x], [self._prepared(sums(exposed))])

    def _exposed_part(self, chain: Chain) -> tuple[float, float]:
        """Sum the terms that read other blocks. Return the sums of those below and above HUGE in size."""
        if self._exposed is None:
            return 0.0, 0.0
        (terms,) = self._exposed(chain.state.x[0].copy())
        is_huge = (np.abs(terms) >= HUGE) & np.isfinite(terms)
        return float(terms[~is_huge].sum()), float(terms[is_huge].sum())

    def _evaluate(self, chain: Chain, is_new_point: bool) -> None:
        seen, chain.checksum = chain.checksum, self._data.checksum()
        if seen != chain.checksum or is_new_point:
            chain.refresh()
            self._set_own_part(chain)
        else:
            member, (ordinary, huge) = chain.state.members[0], self._exposed_part(chain)
            member["lp"], member["huge"] = member["own_lp"] + ordinary, member["own_huge"] + huge

    def end_draw(self, chain: Chain, is_kept: bool) -> float:
        return self._set_own_part(chain)

    def _set_own_part(self, chain: Chain) -> float:
        member, (ordinary, huge) = chain.state.members[0], self._exposed_part(chain)
        member["own_lp"], member["own_huge"] = member["lp"] - ordinary, member["huge"] - huge
        return float(member["own_lp"] + member["own_huge"])

    def restore(self, chain: Chain, stored: float) -> None:
        member = chain.state.members[0]
        member["own_lp"], member["own_huge"] = (stored, 0.0) if abs(stored) < HUGE else (0.0, stored)
        self._evaluate(chain, is_new_point=False)

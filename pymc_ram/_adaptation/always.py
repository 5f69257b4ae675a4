"""The algorithm of Vihola (2012), in which S goes on adapting during the kept draws."""

from dataclasses import dataclass

from .._kernels.chain import Chain
from .._kernels.metropolis import Metropolis
from . import noise
from .chain import iterate
from .options import TuningOptions
from .rules import RuleState


@dataclass
class Adapting:
    """A Metropolis kernel whose adaptation rule stays on, for `adapt="always"`.

    Its draws are not a Markov chain. They converge because the rule's gain fades (Vihola, 2012, section 5).
    """

    metropolis: Metropolis
    rule_state: RuleState
    options: TuningOptions

    is_exact, is_frozen, draws_at_once = True, False, 1

    @property
    def iterations(self) -> int:
        return self.metropolis.iterations

    def adopt(self, chain: Chain) -> None:
        self.metropolis.adopt(chain)

    def advance(self, chain: Chain, iterations: int) -> None:
        if self.options.is_noisy and self.options.owns_target and self.rule_state.rule.adapts:
            share, iterations = noise.reachable(chain, self.metropolis, iterations)
            target = share * self.options.start_rule.target_accept
            self.rule_state.rule = self.rule_state.rule._replace(target_accept=target)
        iterate(chain, self.metropolis, iterations, self.rule_state)

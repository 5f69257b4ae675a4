"""The paper's algorithm: a kernel whose rule stays on."""

from dataclasses import dataclass

from .._kernels.chain import Chain
from .._kernels.metropolis import Metropolis
from . import noise
from .chain import iterate
from .options import TuningOptions
from .rules import RuleState


@dataclass
class Adapting:
    """Its draws are no Markov chain. They converge since the gain fades (Vihola, 2012, section 5)."""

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
        if self.options.scales_target:
            target = self.options.start_rule.target_accept
            iterations = noise.scale_target(chain, self.rule_state, target, iterations)
        iterate(chain, self.metropolis, iterations, self.rule_state)

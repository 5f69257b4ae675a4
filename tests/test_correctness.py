"""Every kernel passes one harness, and wrong kernels fail it."""

from functools import partial

import numba
import numpy as np
import pytest
from harness import assert_samples_correctly, assert_samples_curves, reference_model

from pymc_ram import AM, ASM, ASWAM, RAM, TemperedRAM
from pymc_ram._chain.learner import Learner
from pymc_ram._kernels import loop
from pymc_ram._kernels import tpcn as jumps
from pymc_ram._kernels.state import Law
from pymc_ram._kernels.transport import transport
from pymc_ram._numba.jit import piece

KERNELS = {
    "default": RAM,
    "normal": lambda: RAM(proposal="normal", target_accept=0.3),
    "student": lambda: RAM(proposal="student", df=3),
    "always": lambda: RAM(adapt="always"),
    "never": lambda: RAM(adapt="never", cov=[25, 0.25, 0.2, 0.4, 0.7], steps_per_draw=60),
    "paper": lambda: RAM.paper(steps_per_draw=40),
    "unblocked": lambda: RAM(blocked=False, steps_per_draw=10),
    "no jumps": lambda: RAM(jumps=False),
    "tempered": TemperedRAM,
    "AM": AM,
    "ASM": ASM,
    "ASWAM": ASWAM,
    "AM, paper": lambda: AM.paper(steps_per_draw=40),
    "AM, daggered": lambda: AM.paper(steps_per_draw=40, gamma=1),
    "ASM, paper": lambda: ASM.paper(steps_per_draw=150, cov=[100, 1, 0.4, 0.8, 1.5]),
    "ASWAM, paper": lambda: ASWAM.paper(steps_per_draw=40),
    "ASWAM, daggered": lambda: ASWAM.paper(steps_per_draw=40, gamma=1),
}


@pytest.mark.parametrize("name", KERNELS)
def test_kernel(name):
    assert_samples_correctly(KERNELS[name], draws=6000 if name == "unblocked" else 3000)


class Irreversible(Learner):
    """Keeps the fast start's axis search, which breaks detailed balance, after tuning."""

    def freeze(self, chain):
        chain.kernel.rule = chain.kernel.rule._replace(law=Law.AXIS.value)


class Lenient(Learner):
    """Starts each iteration believing that the current point is less likely than it is."""

    def spend(self, chain, budget):
        for _ in range(budget):
            chain.driver.refresh()
            chain.kernel.walkers.lanes["lp"] -= 0.5
            chain.driver.iterate(1, chain.kernel.rule)
        return 0


@pytest.mark.parametrize("wrong", [Irreversible, Lenient])
def test_a_wrong_kernel_fails(wrong):
    class Wrong(RAM):
        def _learners(self, factor):
            return [*super()._learners(factor), wrong()]

    with pytest.raises(AssertionError, match="z = "):
        assert_samples_correctly(partial(Wrong, jumps=False, steps_per_draw=20))


def test_a_missing_jacobian_fails(monkeypatch):
    model = reference_model()
    monkeypatch.setattr(model, "logp", partial(model.logp, jacobian=False))
    with pytest.raises(AssertionError, match="z = "):
        assert_samples_correctly(RAM)


@pytest.mark.parametrize("options", [{}, {"proposal": "student", "steps_per_draw": 30}])
def test_jumps_along_a_curve(options):
    assert_samples_curves(lambda: RAM(**options))


def test_a_curve_with_a_wrong_jacobian_fails(monkeypatch):
    @piece
    def without_volume(curve, x, z, is_forward):
        return 0.0 if np.isfinite(transport(curve, x, z, is_forward)) else np.nan

    class WrongOnceTuned(Learner):
        def freeze(self, chain):
            if jumps.transport is transport:
                monkeypatch.setattr(jumps, "transport", without_volume)
                for module, caller in ((jumps, "_along"), (jumps, "propose"), (loop, "_propose")):
                    monkeypatch.setattr(module, caller, piece(getattr(module, caller).py_func))
                wrong_loop.append(numba.njit(error_model="numpy")(loop.run.py_func))
            chain.driver._run = wrong_loop[0]

    class Wrong(RAM):
        def _learners(self, factor):
            return [*super()._learners(factor), WrongOnceTuned()]

    wrong_loop = []
    with pytest.raises(AssertionError, match="z = "):
        assert_samples_curves(lambda: Wrong(steps_per_draw=60), draws=1500)

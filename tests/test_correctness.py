"""Every step passes one harness. `test_kernels` has the wrong kernels that must fail it."""

from functools import partial

import pytest
from harness import assert_samples_correctly, assert_samples_curves, reference_model

from pymc_ram import AM, ASM, ASWAM, RAM, TemperedRAM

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
QUICK = "default", "always", "paper", "tempered", "AM", "ASM", "ASWAM"


@pytest.mark.parametrize(
    "name", [name if name in QUICK else pytest.param(name, marks=pytest.mark.slow) for name in KERNELS]
)
def test_kernel(name):
    assert_samples_correctly(KERNELS[name], draws=4000 if name == "unblocked" else 3000)


def test_a_missing_jacobian_fails(monkeypatch):
    model = reference_model()
    monkeypatch.setattr(model, "logp", partial(model.logp, jacobian=False))
    with pytest.raises(AssertionError, match="z = "):
        assert_samples_correctly(RAM)


@pytest.mark.parametrize("options", [{}, {"proposal": "student", "steps_per_draw": 30}])
def test_moves_in_a_transport_map(options):
    assert_samples_curves(lambda: RAM(**options))

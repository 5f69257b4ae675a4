"""The recipes for an external program, a UM-Bridge server and an FMU, against quadrature."""

import re
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from harness import assert_follows
from scipy import stats

PAGE = Path(__file__).parents[1] / "docs" / "how-to" / "recipes.md"
SHARED, PROGRAM, BRIDGE, FMU = re.findall(r"```python\n(.*?)```", PAGE.read_text("utf-8"), re.DOTALL)
pytestmark = pytest.mark.slow

REACTOR = """#!/bin/sh
awk '{ if ($2 > 3) exit 1; for (t = 1; t < 5; t++) printf "%.17g\\n", $1 * exp(-$2 * t) }' \\
    input.txt > output.txt
"""

SERVER = """
import math, sys, umbridge

class Forward(umbridge.Model):
    get_input_sizes, get_output_sizes = lambda *_: [2], lambda *_: [4]
    supports_evaluate = lambda _: True

    def __call__(self, parameters, config):
        start, rate = parameters[0]
        return [[start * math.exp(-rate * t) for t in range(1, 5)]]

umbridge.serve_models([Forward("forward")], int(sys.argv[1]))
"""

UNIT = """
import math
from pythonfmu import Fmi2Causality, Fmi2Slave, Fmi2Variability, Real

class reactor(Fmi2Slave):
    def __init__(self, **given):
        super().__init__(**given)
        self.start = self.rate = self.level = 1.0
        for name in ("start", "rate"):
            self.register_variable(
                Real(name, causality=Fmi2Causality.parameter, variability=Fmi2Variability.fixed)
            )
        self.register_variable(Real("level", causality=Fmi2Causality.output))

    def exit_initialization_mode(self):
        self.level = self.start

    def do_step(self, now, step):
        self.level *= math.exp(-self.rate * step)
        return True
"""


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def assert_recipe(code):
    exec(compile(SHARED + code, str(PAGE), "exec"), names := {})
    idata, edges = names["idata"], np.linspace(0.2, 1.0, 401)
    rate, start = (edges[1:, None] + edges[:-1, None]) / 2, np.linspace(1, 4, 600)
    density = stats.lognorm.pdf(rate, 0.5, scale=np.exp(-0.5)) * stats.lognorm.pdf(
        start, 0.5, scale=np.exp(0.5)
    )
    for hour, level in zip(names["hours"], names["measured"], strict=True):
        density *= stats.norm.pdf(level, start * np.exp(-rate * hour), 0.05)
    assert_follows(idata.posterior["rate"], stats.rv_histogram((density.sum(axis=1), edges), density=True))
    assert idata.sample_stats["emulator_share"].mean() > 0.8
    assert idata.attrs["calls"] < 2500


def test_a_program_with_files():
    Path("reactor").write_text(REACTOR)
    Path("reactor").chmod(0o700)
    assert_recipe(PROGRAM)


def test_a_um_bridge_server():
    pytest.importorskip("umbridge")
    with socket.create_server(("localhost", 0)) as spare:
        port = spare.getsockname()[1]
    with subprocess.Popen([sys.executable, "-c", SERVER, str(port)], stdout=subprocess.DEVNULL) as server:
        try:
            while server.poll() is None and not is_listening(port):
                time.sleep(0.1)
            assert_recipe(BRIDGE.replace("4242", str(port)))
        finally:
            server.kill()


def is_listening(port):
    with socket.socket() as probe:
        return not probe.connect_ex(("localhost", port))


def test_an_fmu():
    pytest.importorskip("fmpy")
    Path("reactor.py").write_text(UNIT)
    subprocess.run([sys.executable, "-m", "pythonfmu", "build", "-f", "reactor.py"], check=True)
    assert_recipe(FMU)

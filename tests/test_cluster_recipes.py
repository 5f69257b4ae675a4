"""The scripts of docs/how-to/cluster.md, saved and run. Local processes stand in for SLURM and MPI."""

import os
import re
import subprocess
import sys
from pathlib import Path

import arviz as az
import pytest
from harness import assert_mean
from processes import LIMIT

PAGE = Path(__file__).parents[1] / "docs" / "how-to" / "cluster.md"
SCRIPTS = dict(re.findall(r"```python\n# (\S+)\n(.*?)```", PAGE.read_text(), re.DOTALL))
RATE = 1.17942  # the posterior mean, by quadrature
STAND_INS = {
    "mpi4py/futures.py": """
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

class MPIPoolExecutor(ProcessPoolExecutor):  # whose workers import the script, as MPI's do
    num_workers = 2
    def __init__(self):
        super().__init__(2, get_context("spawn"))
""",
    "dask_jobqueue.py": """
from distributed import LocalCluster

class SLURMCluster(LocalCluster):
    def __init__(self, cores, memory, walltime, worker_extra_args):
        super().__init__(n_workers=0, threads_per_worker=cores, dashboard_address="127.0.0.1:0")
    def adapt(self, minimum, maximum):
        return super().adapt(minimum=1, maximum=1)
""",
}


def test_every_script_is_named():
    assert len(SCRIPTS) == PAGE.read_text().count("```python") == 5


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=pytest.mark.slow if name == "with_mpi.py" else pytest.mark.long)
        for name in SCRIPTS
        if name != "growth.py"
    ],
)
def test_a_script_runs(name, tmp_path):
    (tmp_path / "mpi4py").mkdir()
    for file, text in (SCRIPTS | STAND_INS | {"mpi4py/__init__.py": ""}).items():
        (tmp_path / file).write_text(text)
    environment = os.environ | {"PYTENSOR_FLAGS": "cxx="}
    subprocess.run([sys.executable, name], cwd=tmp_path, env=environment, check=True, timeout=2 * LIMIT)
    assert_mean(az.from_netcdf(tmp_path / "run.nc").posterior["rate"], RATE)

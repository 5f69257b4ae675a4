"""One chain per task, on threads, on processes, and on a Dask cluster that the tests start on loopback."""

import os
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import cloudpickle
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from distributed import Client, LocalCluster
from harness import SEED, assert_mean
from models import hierarchy, hierarchy_posterior, pair
from processes import dask_cluster, unforked, wait_until
from pytensor.compile.ops import wrap_py

from pymc_ram import RAM, black_box, proposal_cov, resume, sample_on, sample_until
from pymc_ram._process import dispatch

QUIET = {"random_seed": SEED, "progressbar": False}
SHORT = {"draws": 30, "tune": 100, "chains": 3, "random_seed": SEED}


@pytest.fixture(scope="module")
def client():
    with dask_cluster() as cluster, Client(cluster) as connected:
        yield connected


@pytest.fixture(scope="module")
def expected():
    with ThreadPoolExecutor(1) as executor:
        return sample_on(executor, model=pair(), **SHORT)


@pytest.mark.slow
def test_the_draws_depend_on_the_seed_alone(client, expected, capsys):
    with ThreadPoolExecutor(3) as threads:
        for executor in (threads, client.get_executor()):
            idata = sample_on(executor, model=pair(), **SHORT)
            np.testing.assert_array_equal(idata.posterior["x"], expected.posterior["x"])
            xr.testing.assert_equal(proposal_cov(idata), proposal_cov(expected))
    assert len(np.unique(expected.posterior["x"][:, -1, 0])) == 3
    assert "3/3" in capsys.readouterr().out


@pytest.mark.parametrize("context", [lambda: get_context("fork"), unforked], ids=["forked", "unforked"])
@pytest.mark.slow
def test_a_process_pool_gives_the_same_draws(expected, context):
    with ProcessPoolExecutor(2, context()) as pool:
        idata = sample_on(pool, lambda: RAM(), model=pair(), **SHORT)
    np.testing.assert_array_equal(idata.posterior["x"], expected.posterior["x"])
    xr.testing.assert_equal(proposal_cov(idata), proposal_cov(expected))


def test_blocks_are_built_on_the_worker_and_the_result_is_ordinary(client):
    def blocks():
        model = pm.modelcontext(None)
        return [RAM([model["theta"]], groups="subject"), RAM([model["mu"]])]

    with hierarchy():
        idata = sample_on(client, blocks, tune=300, chains=2, random_seed=SEED)
        longer = resume(idata, blocks(), 10, cores=1, progressbar=False)
    assert dict(longer.posterior.sizes) == {"chain": 2, "draw": 1010, "subject": 6}
    assert longer.observed_data["y"].size == 35
    assert_mean(idata.posterior["mu"], hierarchy_posterior()[0][0])


@pytest.mark.slow
def test_a_killed_worker_loses_nothing(client, tmp_path):
    def build(marker):
        calls = []

        @wrap_py([pt.dscalar], [pt.dscalar])
        def fragile(x):
            calls.append(x)
            if len(calls) == 40 and not marker.exists():
                marker.touch()
                os._exit(1)
            return np.array(-(x**2))

        with pm.Model() as model:
            pm.Potential("box", fragile(pm.Flat("x")))
        return model

    with_death = sample_on(client.get_executor(), model=build(tmp_path / "died"), **SHORT)
    assert (tmp_path / "died").exists()
    with ThreadPoolExecutor(1) as executor:
        without = sample_on(executor, model=build(tmp_path / "died"), **SHORT)
    np.testing.assert_array_equal(with_death.posterior["x"], without.posterior["x"])


def test_a_failure_carries_the_finished_chains(expected, tmp_path):
    def second_fails():
        (tmp_path / str(count := len(list(tmp_path.iterdir())))).touch()
        if count == 1:
            raise OSError("disk full")
        return RAM()

    with (
        ThreadPoolExecutor(1) as executor,
        pytest.raises(RuntimeError, match=r"\[1\] failed.*disk full") as caught,
    ):
        sample_on(executor, second_fails, model=pair(), **SHORT)
    assert isinstance(caught.value.failures[1], OSError)
    xr.testing.assert_equal(caught.value.idata.posterior["x"], expected.posterior["x"].sel(chain=[0, 2]))


@pytest.mark.slow
def test_a_workers_warning_reaches_the_caller(client, caplog):
    sample_on(client, model=pair(), **{**SHORT, "tune": 0})
    assert "Chain 2: RAM([x, y]): With tune=0" in caplog.text


def test_each_chain_starts_at_its_initvals():
    with ThreadPoolExecutor(1) as executor, pair() as model:
        options = {"draws": 1, "tune": 0, "chains": 2, "random_seed": SEED}
        starts = [{"x": [-50.0, 0.0]}, {model["x"]: [50.0, 0.0]}]
        idata = sample_on(executor, lambda: RAM(cov=1e-12, adapt="never"), initvals=starts, **options)
        with pytest.raises(ValueError, match="`initvals` has z"):
            sample_on(executor, initvals={"z": 1.0})
    np.testing.assert_allclose(idata.posterior["x"][:, 0, 0], [-50, 50], atol=1e-3)


def test_no_executor_or_a_step_in_place_of_its_maker_is_refused():
    with pair(), pytest.raises((TypeError, ValueError), match="`executor`"):
        sample_on(None)
    with ThreadPoolExecutor(1) as executor, pair(), pytest.raises(TypeError, match="`make_step`"):
        sample_on(executor, RAM())


def test_with_an_empty_list_of_steps_pymc_chooses_one():
    with ThreadPoolExecutor(1) as executor, pm.Model():
        pm.Bernoulli("flag", 0.3)
        idata = sample_on(executor, list, tune=0, chains=2, random_seed=SEED)
    assert_mean(idata.posterior["flag"], 0.3)


class Counting(ProcessPoolExecutor):
    """It counts the tasks that carry more than a megabyte."""

    large = 0

    def submit(self, *task):
        self.large += len(cloudpickle.dumps(task)) > 10**6
        return super().submit(*task)


@pytest.mark.slow
@pytest.mark.parametrize("batch", [1, 2])
def test_a_solvers_table_reaches_each_worker_about_once(batch):
    table = np.ones(500_000)
    with pm.Model(), Counting(2, unforked()) as pool:
        pm.Normal("y", black_box()(lambda x: x * table[7])(pm.Normal("x")), observed=1.0)
        idata = sample_until(executor=pool, batch=batch, ess=300, chains=2, tune=100, **QUIET)
    assert_mean(idata.posterior["x"], 0.5)
    assert 2 <= pool.large <= 6


@pytest.mark.slow
def test_a_run_with_no_worker_says_so_and_goes_on_when_one_comes(caplog, monkeypatch):
    def scale_up():
        wait_until(lambda: "no worker" in caplog.text, "the run did not say that it waits")
        cluster.scale(1)

    monkeypatch.setattr(dispatch, "_PATIENCE_SECONDS", 0.2)
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "processes": False, "protocol": "tcp"}
    with (
        LocalCluster(n_workers=0, **local) as cluster,
        Client(cluster) as client,
        ThreadPoolExecutor() as aside,
    ):
        scaled = aside.submit(scale_up)
        assert sample_on(client, model=pair(), **SHORT).posterior.sizes["chain"] == 3
        scaled.result()
    assert caplog.text.count("no worker") == 1

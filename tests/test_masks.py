"""A masked entry of a result is NaN, on every route."""

import dask.array
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr
from harness import SEED, assert_follows, sample, walk
from models import Box
from pytensor.compile.ops import wrap_py
from scipy import stats

from pymc_ram import RAM, black_box
from pymc_ram._blackbox.gate import Gate

NAN = np.nan


class OnDisk:
    """As a netCDF variable."""

    def __array__(self, dtype=None, copy=None):
        return np.ma.masked_less([-9999.0, 2.0], 0)


RESULTS = {
    "behind __array__": (OnDisk(), [NAN, 2]),
    "in Dask": (dask.array.ma.masked_less(dask.array.arange(2.0), 1), [NAN, 1]),
    "xarray": (xr.DataArray(np.ma.masked_less([1.0, 2.0], 2)), [NAN, 2]),
    "xarray on Dask": (xr.DataArray([NAN, 2.0]).chunk(), [NAN, 2]),
    "pandas": (pd.Series([None, 2], dtype="Float64"), [NAN, 2]),
    "some": (np.ma.array([1.0, 2.0], mask=[False, True], fill_value=7), [1, NAN]),
    "all": (np.ma.masked_all(2), [NAN, NAN]),
    "none": (np.ma.array([1.0, 2.0]), [1, 2]),
    "integers": (np.ma.array([1, 2], mask=[True, False]), [NAN, 2]),
    "the constant": (np.ma.masked, NAN),
    "in a list": ([1.0, np.ma.masked], [1, NAN]),
    "rows": ([np.ma.masked_less([1.0, 2.0], 2), (3, np.ma.masked)], [[NAN, 2], [3, NAN]]),
}


@pytest.mark.parametrize("route", ["black_box", "isolated", "wrap_py", "Op"])
@pytest.mark.parametrize("name", RESULTS)
def test_what_lies_beneath_a_mask_is_never_read(name, route):
    result, expected = RESULTS[name]
    kind, x = pt.TensorType("float64", np.shape(expected)), pt.dscalar()
    if route in ("wrap_py", "Op"):
        box = (
            Box(lambda x: result, pt.dscalar, kind)
            if route == "Op"
            else wrap_py([x.type], [kind])(lambda x: result)
        )
        (output,) = Gate().install([box(x)])
    else:
        output = black_box(kind.shape, isolate=route == "isolated")(lambda x: result)(x)
    with dask.config.set(scheduler="synchronous"):  # its threads would not survive a later test's fork
        np.testing.assert_array_equal(pytensor.function([x], output, mode="FAST_COMPILE")(0.0), expected)


def test_an_integer_output_cannot_be_masked():
    box = Box(lambda x: RESULTS["integers"][0], pt.dscalar, pt.lvector)
    with pytest.raises(TypeError, match="int64 cannot hold"):
        pytensor.function([x := pt.dscalar()], Gate().install([box(x)]), mode="FAST_COMPILE")(0.0)


def test_the_posterior_ends_where_the_mask_begins():
    with pm.Model() as model:
        solve = black_box(2)(lambda x: np.ma.masked_greater([x, 0.0], 0.5))
        pm.Normal("y", solve(pm.Flat("x")), observed=np.zeros(2))
        step = RAM()
    assert_follows(sample(model, step, tune=300).posterior["x"], stats.truncnorm(-np.inf, 0.5))


@pytest.mark.slow
@pytest.mark.contract
def test_and_so_it_does_for_a_simulator():
    def simulate(rng, x, size):
        return np.ma.array(np.full(size, x), mask=x > 0.5)

    with pm.Model():
        pm.Simulator("y", simulate, pm.Flat("x"), epsilon=1.0, observed=np.zeros(1))
        step = RAM()
    draws = [point["x"] for point, _ in walk(step, {"x": np.zeros(())}, 1000, 200)]
    assert_follows([draws[200:]], stats.truncnorm(-np.inf, 0.5), min_ess=100)


@pytest.mark.parametrize("edge", [0.5, np.inf])
def test_slice_is_warned_of_masks_that_come_and_go(edge, caplog):
    with pm.Model():
        solve = black_box(2)(lambda x: np.ma.array([x, 0.0], mask=[edge < x < 1, True]))
        pm.Normal("y", solve(pm.Flat("x"))[0], observed=0.0)
        step = pm.Slice(compile_kwargs={"mode": "FAST_COMPILE"}, rng=SEED)
    point = {"x": np.zeros(())}
    for _ in range(50):
        point, _ = step.step(point)
    assert ("pm.Slice, which is PyMC's default here, accepts" in caplog.text) == (edge < 1)

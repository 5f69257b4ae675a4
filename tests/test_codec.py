"""The codec of stored kernels, and the size of a run that stores each kernel once."""

import arviz as az
import numpy as np
import pytest
from counted import assert_ridge, counted, until
from harness import SEED
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from models import pair

from pymc_ram import _compat, proposal_cov, resume, sample_until
from pymc_ram._results import codec

QUIET = {"random_seed": SEED, "progressbar": False}
SHAPES = arrays.array_shapes(min_dims=0, max_dims=3, min_side=0, max_side=3)
LEAVES = st.one_of(
    st.none(), st.text(max_size=5), st.integers(), st.floats(), arrays.arrays(np.float64, SHAPES),
    arrays.arrays(np.float32, SHAPES, elements=st.floats(allow_nan=False, allow_infinity=False, width=32)),
    arrays.arrays(np.intp, SHAPES, elements=st.integers(-(2**53), 2**53)),
)  # fmt: skip
NAMES = st.text("abc", min_size=1, max_size=2)
TREES = st.recursive(
    LEAVES, lambda inner: st.lists(inner, max_size=3) | st.dictionaries(NAMES, inner), max_leaves=8
)


@given(TREES, arrays.arrays(np.float32, SHAPES, elements=st.just(1.5)))
@settings(max_examples=60, deadline=None, derandomize=True)
def test_a_tree_comes_back_whatever_follows_it(tree, last):
    found = codec.decode(np.r_[codec.encode({"tree": tree, "last": last}), 0.0, np.nan])
    np.testing.assert_equal(found["tree"], tree)
    np.testing.assert_array_equal(found["last"], last, strict=True)


@pytest.mark.contract
def test_a_kernel_is_stored_once_and_survives_thinning():
    idata, (model, solver, step) = until(ess=400)[0], counted()
    groups = _compat.groups_of(idata)
    assert groups["sample_stats"].nbytes / groups["sample_stats"]["lp"].size < 300
    (word,) = groups["sample_stats"].attrs["ram_kernels"].split()  # the chains share it
    assert len(word) < 100_000
    solver.reset()
    thinned = idata.isel(draw=slice(None, None, 40))
    assert_ridge(longer := resume(thinned, step, 400, model=model, cores=1, **QUIET), 900)
    assert longer.sample_stats.attrs["ram_kernels"] == word
    assert solver.calls < 1.2 * 4 * 400
    groups["sample_stats"] = groups["sample_stats"].drop_attrs()
    with pytest.raises(ValueError, match="ram_kernels"):
        proposal_cov(_compat.from_groups(groups, {}))


@pytest.mark.contract
def test_each_chain_keeps_its_kernel_through_what_arviz_does_to_a_run(tmp_path):
    first, second = (
        sample_until(model=pair(), ess=50, rhat=1.2, chains=2, cores=1, random_seed=seed, progressbar=False)
        for seed in (SEED, SEED + 1)
    )
    expected = proposal_cov(first).values
    swapped = first.isel(chain=[1, 0]).assign_coords(chain=[0, 1]) if hasattr(az, "concat") else None
    np.testing.assert_array_equal(proposal_cov(swapped or first.isel(chain=[1, 0])), expected[::-1])
    if hasattr(az, "concat"):  # ArviZ 0
        first.to_json(tmp_path / "run.json")
        np.testing.assert_array_equal(proposal_cov(az.from_json(tmp_path / "run.json")), expected)
        first, second = (run.isel(draw=slice(20)) for run in (first, second))
        assert az.concat(first, second, dim="draw").posterior.sizes["draw"] == 40
        np.testing.assert_array_equal(proposal_cov(az.concat(second, first, dim="chain"))[2:], expected)

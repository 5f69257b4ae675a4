"""The cache of `black_box`: replay, staleness, and files that cannot be used."""

import functools
import logging
import resource
import shutil
import signal
import sqlite3
import statistics
import subprocess
import sys
from contextlib import closing
from fractions import Fraction
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from harness import SEED, sample
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from processes import LIMIT, QUICK_START, forked, result_of, run_script
from scipy import stats

from pymc_ram import RAM, black_box
from pymc_ram._blackbox import arguments, packing, store
from pymc_ram._blackbox.spelling import Spelling

HERE = Path(__file__).parent


@pytest.fixture
def path(tmp_path):
    return tmp_path / "calls.db"


@pytest.mark.slow
def test_a_run_that_is_killed_twice_gives_the_same_draws_and_repeats_next_to_nothing(tmp_path):
    def run(name, cores, *limit):
        (tmp_path / name).mkdir(exist_ok=True)
        arguments = [str(each) for each in (HERE / "killable.py", tmp_path / name, cores, *limit)]
        if cores > 1 and not limit:  # only a process of its own shows what is done at its exit
            subprocess.run([sys.executable, *arguments], check=True, env=QUICK_START)
        else:
            with forked(lambda: run_script(arguments)) as (process, _):
                process.join(LIMIT)
                assert process.exitcode == (-signal.SIGKILL if limit else 0)
        return np.fromfile(tmp_path / name / "log").reshape(-1, 2)

    whole = run("whole", 1)
    logs = [run("killed", 2, *limit) for limit in ([150], [len(whole) - 200], [])]  # the first ends in tuning
    np.testing.assert_array_equal(*(np.load(tmp_path / name / "draws.npy") for name in ("whole", "killed")))
    for before, after in zip(logs, logs[1:], strict=False):
        repeated = set(map(tuple, before)) & set(map(tuple, after[len(before) :]))
        assert (
            len(repeated) <= 2 + 4 + 2 + 2
        )  # those in flight, the file's checks, each chain's, and its last repeat
    assert not (tmp_path / "killed" / "calls.db-wal").exists()


class Decay:
    """A model with a cache, whose function reads `shift` as it would a global, but not at the start."""

    def __init__(self, path, shift=0.0):
        self.calls, self.shift = 0, shift

        @black_box(3, cache=path)
        def solve(rate, start, times):
            self.calls += 1
            return start * np.exp(-rate * times) + self.shift * (rate != 1)

        with pm.Model() as self.model:
            rate, start = pm.LogNormal("rate", -0.5), pm.Uniform("start", 0, 3)
            pm.Normal("y", solve(rate, start * rate / 3, np.arange(3.0)), 0.1, observed=[1.0, 0.5, 0.2])
            self.step = RAM()

    def sample(self, **options):
        return sample(self.model, self.step, 300, 100, **options)


@pytest.mark.slow
def test_later_uses_of_the_draws_make_no_call(path):
    decay = Decay(path)
    idata, decay.calls = decay.sample(cores=2), 0
    with decay.model:
        pm.compute_log_likelihood(idata, progressbar=False)
        pm.sample_posterior_predictive(idata, progressbar=False)
    assert decay.calls == 0
    rate, start = (idata.posterior[name].values for name in ("rate", "start"))
    exact = pm.logp(pm.Normal.dist(start * rate / 3, 0.1), 1.0).eval()
    np.testing.assert_allclose(idata.log_likelihood["y"][..., 0], exact, rtol=1e-7, atol=1e-7)


@pytest.mark.slow
def test_a_stale_cache_is_refused_by_a_new_model_and_by_a_used_step(path):
    decay = Decay(path)
    first = decay.sample()
    stale = r"is stale: it holds .* for solve\(.*Delete the file"
    with pytest.raises(RuntimeError, match=stale):
        Decay(path, shift=1e-6).sample()
    decay.shift = 0.1
    with pytest.raises(RuntimeError, match=stale):
        decay.sample()
    with pytest.raises(RuntimeError, match=stale):
        RAM(model=decay.model)
    path.unlink()
    assert (decay.sample().posterior["rate"] != first.posterior["rate"]).any()


@pytest.mark.slow
def test_with_no_seed_the_user_is_told_once(path, caplog):
    decay = Decay(path)
    with caplog.at_level(logging.WARNING):
        decay.sample()
        assert "random_seed" not in caplog.text
        pm.sample(5, tune=50, step=decay.step, chains=2, cores=2, model=decay.model, progressbar=False)
    assert caplog.text.count("no `random_seed`") == 1


def square(path, **fixed):
    """A compiled call of a cached function, and the list of its true calls."""
    calls = []

    @black_box(catch=ValueError, cache=path)
    def solve(x, power=2):
        calls.append(x)
        if x < 0:
            raise ValueError("negative")
        return x**power

    x = pt.dscalar()
    return pytensor.function([x], solve(x, **fixed), mode="FAST_COMPILE"), calls


def test_fixed_arguments_tell_calls_apart_and_failures_are_kept(path):
    (first, calls), (second, _) = square(path), square(path, power=3)
    found = [function(x) for _ in range(2) for function in (first, second) for x in (2.0, -1.0)]
    np.testing.assert_array_equal(found, [4, np.nan, 8, np.nan] * 2)
    assert calls == [2.0, -1.0]


def compiled(box, *fixed):
    return pytensor.function([x := pt.dscalar()], box(x, *fixed), mode="FAST_COMPILE")


@pytest.mark.parametrize("command", ["kill -KILL $$", "sh -c 'kill -TERM $$'; exit $?"], ids=["-9", "143"])
@pytest.mark.parametrize("is_wrapped", [False, True])
def test_a_program_that_was_killed_is_no_failure(path, command, is_wrapped):
    @black_box(catch=Exception, cache=path)
    def solve(x):
        try:
            subprocess.run(command if x > 0 else "exit 139", shell=True, check=True)
        except subprocess.CalledProcessError as error:
            raise ArithmeticError if is_wrapped else error from None

    with pytest.raises((subprocess.CalledProcessError, ArithmeticError), match="killed from outside"):
        solve(pt.dscalar()).owner.op.answer([np.array(1.0)])
    assert not store.at(path).length()
    assert np.isnan(compiled(solve)(-1.0))  # a segmentation fault is the point's own doing


def cached(path, function, shape=3):
    def solve(x):
        return function(x)

    return compiled(black_box(shape, cache=path)(solve))


@pytest.mark.parametrize("size", [1e-12, 1e-100])
def test_a_change_in_a_tiny_output_makes_the_cache_stale(path, size):
    cached(path, lambda x: [x, 2 * x, size * x])(1.1)
    with pytest.raises(RuntimeError, match="is stale"):
        cached(path, lambda x: [x, 2 * x, 1.001 * size * x])(1.1)


def test_rounding_noise_does_not(path):
    rng = np.random.default_rng(SEED)
    results = [cached(path, lambda x: [x, 2 * x, 0] + 1e-15 * rng.normal(size=3))(1.1) for _ in range(5)]
    np.testing.assert_array_equal(results[0], results[-1])


def test_new_forcing_in_a_global_is_not_answered_from_the_cache(path):
    forcing = np.ones(3)
    box = black_box(3, cache=path)(lambda x: x * forcing)
    result = box(x := pt.dscalar())
    pytensor.function([x], result, mode="FAST_COMPILE")(2.0)
    forcing[1] = 5
    with pytest.raises(RuntimeError, match="is stale"):
        pytensor.function([x], result, mode="FAST_COMPILE")(2.0)


FIXED = """
import dataclasses, enum, functools, pathlib
import numba, pandas, scipy.interpolate

class Method(enum.Enum):
    EULER, RK4 = 1, 2

@dataclasses.dataclass(frozen=True)
class Settings:
    gain: float
    method: Method
    species: frozenset

class Tank:
    def __init__(self, gain):
        self.gain, self.itself = gain, self

    def outflow(self):
        return self.gain

def fixed(gain):
    return [
        Settings(gain, Method.RK4, frozenset("abcdef")), Tank(gain).outflow, lambda: gain,
        functools.partial(max, gain), pandas.DataFrame({"rain": [gain]}), pathlib.Path(str(gain)),
        scipy.interpolate.CubicSpline([0, 1, 2], [0, 1, gain]), numba.njit(lambda: gain),
    ]
"""


@pytest.mark.filterwarnings("error:The cache")
def test_objects_of_a_script_are_found_again_when_it_is_run_again(path):
    """Running its code again makes new classes, which a pickle would give new random names."""
    calls = []

    def run(gain):
        exec(FIXED, names := {"__name__": "__main__"})
        box = black_box(cache=path)(lambda x, _: calls.append(x) or x * gain)
        return [compiled(box, each)(3.0) for each in names["fixed"](gain)]

    for gain in (1.0, 2.0):
        assert run(gain) == run(gain) == [3 * gain] * 8
    assert store.at(path).length() == 2 * 8


@pytest.mark.slow
def test_and_by_a_new_process():
    script = f"{FIXED}\nfrom pymc_ram._blackbox.spelling import Spelling\n"
    script += "print(Spelling().digest(fixed(2.0)).hex())"
    exec(FIXED, names := {"__name__": "__main__"})
    found = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, timeout=300)
    assert found.stdout.strip() == Spelling().digest(names["fixed"](2.0)).hex(), found.stderr


class Handle:
    def __getstate__(self):
        return {}


def test_an_argument_that_hides_its_state_brings_a_warning(path):
    with pytest.warns(UserWarning, match="cannot reliably tell.*a Handle may have state") as told:
        compiled(black_box(cache=path)(lambda x, _: x), Handle())
    assert told[0].filename == __file__


def test_an_object_that_a_release_told_by_its_pickle_is_still_found(path, monkeypatch):
    box = black_box(cache=path)(lambda x, fraction: x * fraction)
    with monkeypatch.context() as patch:
        patch.setattr(arguments, "_lasting_form", lambda solver, described, identity: identity)
        compiled(box, Fraction(1, 2))(3.0)
    assert compiled(box, Fraction(1, 2))(3.0) == 1.5
    assert store.at(path).length() == 1


def test_a_missing_folder_is_named_at_once_and_made_on_a_worker(tmp_path):
    with pytest.raises(ValueError, match="folder of `cache` is missing"):
        black_box(cache=tmp_path / "node" / "calls.db")
    (tmp_path / "node").mkdir()
    function, _ = square(tmp_path / "node" / "calls.db")
    (tmp_path / "node").rmdir()
    assert function(3.0) == 9
    assert store.at(tmp_path / "node" / "calls.db").length() == 1


def test_writers_side_by_side_lose_no_call_and_keep_the_log_short(path):
    def write():
        for i in range(1500):
            store.at(path).add(b"form", i, store.Row(b"in", bytes(100), None))
        return Path(f"{path}-wal").stat().st_size

    assert store.at(path)._execute("PRAGMA wal_autocheckpoint") == [(0,)]  # SQLite's own take no write lock
    with forked(write) as first, forked(write) as second:
        sizes = result_of(*first), result_of(*second)
    assert store.at(path).length() == 3000
    assert max(sizes) < 3000 * 2 * 4096 / 2  # each call writes two pages at least


def test_two_functions_of_one_name_cannot_share_a_file(path):
    first, second = (black_box(cache=path)(lambda x, n=n: n * x) for n in (1, 2))
    with pm.Model():
        first(x := pm.Normal("x"))
        with pytest.raises(ValueError, match="Two functions named"):
            second(x)


@pytest.mark.parametrize(
    ("name", "power"), [("calls-1.db", np.array(3)), ("calls-1-fraction.db", Fraction(3))]
)
def test_a_cache_from_a_release_opens(path, name, power):
    """Never remake these files. The second goes by the pickle of its fixed argument."""
    shutil.copy(HERE / "data" / name, path)
    function, calls = square(path, power=power)
    np.testing.assert_array_equal(list(map(function, [-1.0, *range(20)])), [np.nan, *np.arange(20) ** 3])
    assert len(calls) == 4  # the checks


def filled(path):
    list(map(square(path)[0], range(300)))
    store.at(path).close()
    return bytearray(path.read_bytes())


def run_sql(path, statement):
    with closing(sqlite3.connect(path, isolation_level=None)) as connection:
        connection.execute(statement)


SPOILERS = {
    "text": (lambda path: path.write_text("notes\n" * 200), "not a cache"),
    "one byte": (lambda path: path.write_text("x"), "not a cache"),
    "another database": (lambda path: run_sql(path, "CREATE TABLE calls (x)"), "not a cache"),
    "newer": (lambda path: (filled(path), run_sql(path, "PRAGMA user_version = 2")), "format 2.*Upgrade"),
    "cut short": (lambda path: path.write_bytes(filled(path)[:10_000]), "damaged"),
    "overwritten": (lambda path: path.write_bytes(filled(path)[:-4096] + bytes(4096)), "damaged"),
    "one number": (
        lambda path: path.write_bytes(
            filled(path).replace(np.float64(49).tobytes(), np.float64(48).tobytes())
        ),
        "damaged",
    ),
    "read-only": (lambda path: (filled(path), path.chmod(0o444)), "read-only"),
}


@pytest.mark.parametrize("name", SPOILERS)
def test_a_file_that_cannot_be_used_is_named_and_left_as_it_is(path, name):
    spoil, complaint = SPOILERS[name]
    spoil(path)
    before = path.read_bytes()
    with pytest.raises(RuntimeError, match=f"calls.db .*{complaint}"):
        square(path)[0](7.0)
    assert path.read_bytes() == before


def test_a_full_disk_is_named_and_loses_nothing(path):
    (function, calls), limits = square(path), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (200_000, limits[1]))
    try:
        with pytest.raises(RuntimeError, match="disk may be full"):
            list(map(function, range(10_000)))
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    made = len(calls)
    assert list(map(function, range(made))) == [x**2 for x in range(made)]
    assert len(calls) == made + 1 > 10


QUICK = settings(max_examples=150, derandomize=True, deadline=None, database=None)


@QUICK
@given(
    st.lists(arrays.arrays(st.sampled_from("dfqb?"), arrays.array_shapes(min_dims=0, min_side=0)), max_size=3)
)
def test_arrays_come_back_from_their_bytes(values):
    for found, value in zip(packing.unpack(packing.pack(values)), values, strict=True):
        assert (found.dtype, found.shape, found.tobytes()) == (value.dtype, value.shape, value.tobytes())


@QUICK
@given(
    st.lists(
        st.tuples(st.integers(2**30, 2**38), st.integers(-40, 40), st.integers(-40, 40)),
        min_size=1,
        max_size=4,
    )
)
def test_inputs_that_differ_by_rounding_are_found_across_the_edge_of_a_key(numbers):
    cell, offset, error = np.array(numbers).T
    bits = (cell << 24) + 2**23 + offset
    assert packing.key_of(b"", [bits.view(float)]) in packing.keys_near(b"", [(bits + error).view(float)])


def test_a_wrapper_is_told_by_what_it_does_and_not_by_the_name_that_it_copies():
    class Scaled:
        def __init__(self, gain):
            self.gain = gain
            functools.update_wrapper(self, statistics.fmean)

    def scaled(gain):
        return functools.wraps(statistics.fmean)(lambda x: gain * statistics.fmean(x))

    for make in (Scaled, scaled, stats.gamma):
        first = Spelling().digest(make(1.0))
        np.random.random()  # noqa: NPY002  (a frozen distribution refers to this generator)
        assert first == Spelling().digest(make(1.0)) != Spelling().digest(make(2.0))


def test_on_a_network_drive_it_needs_no_shared_memory(path, monkeypatch):
    mounts = [
        SimpleNamespace(mountpoint=str(at), fstype=kind)
        for at, kind in (("/", "ext4"), (path.parent, "nfs4"))
    ]
    monkeypatch.setattr(store.psutil, "disk_partitions", lambda all: mounts)
    calls, x = [], pt.dscalar()
    solve = black_box(cache=path)(lambda x: calls.append(x) or 2 * x)
    function = pytensor.function([x], solve(x), mode="FAST_COMPILE")
    assert [function(value) for value in (1.0, 2.0, 1.0)] == [2, 4, 2]
    assert (calls, [each.name for each in path.parent.iterdir()]) == ([1, 2], [path.name])


@pytest.mark.parametrize("name", ["SQLITE_IOERR_LOCK", "SQLITE_IOERR_SHMMAP", "SQLITE_PROTOCOL"])
def test_locks_that_fail_are_not_taken_for_a_full_disk(path, name, monkeypatch):
    def connect(*_, **__):
        (error := sqlite3.OperationalError("disk I/O error")).sqlite_errorname = name
        raise error

    monkeypatch.setattr(sqlite3, "connect", connect)
    with pytest.raises(store.CacheError, match="locks or shared memory do not work.*own disk"):
        black_box(cache=path)(abs)(x := pt.dscalar()).eval({x: 1.0}, mode="FAST_COMPILE")

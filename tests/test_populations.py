"""A solver inside a hierarchy, which is emulated subject by subject."""

import copy
import logging
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cache

import arviz as az
import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from harness import SEED, assert_follows, assert_mean, ess, sample
from population import COUNT, DOSE, NOISE, SUBJECT, Solver, Y, assert_posterior, build, log_evidence
from pymc.step_methods import CompoundStep
from pytensor.ifelse import ifelse
from scipy import stats

from pymc_ram import RAM, auto_blocks, black_box, evidence, resume, sample_until
from pymc_ram._adaptation.population import PopulationTuner
from pymc_ram._kernels import population as kernels
from pymc_ram._kernels.population import CorrectedScan, Rates
from pymc_ram._results import stored_population
from pymc_ram._results.blocks import blocks_of
from pymc_ram._steps.population.oracle import PopulationOracle

QUIET = {"cores": 1, "progressbar": False, "random_seed": SEED}


@cache
def built(**form):
    with pm.Model() as model:
        build(solver := Solver(), **form)
        return model, solver, auto_blocks()


def until(form, **options):
    model, solver, steps = built(**form)
    solver.points.clear()
    defaults = {"ess": 400, "chains": 2, "tune": 300, **QUIET}
    return sample_until(lambda: steps, model=model, **defaults | options), solver


@cache
def finished(**form):
    idata, solver = until(form)
    return idata, solver.calls


def draws_with_a_bad_emulator(rates, draws=1500, given=None):
    """The first subject's outputs are too high by about the noise."""
    model, steps = given or built(is_joint=True)[::2]
    step, point, found = CompoundStep(steps), model.initial_point(), []
    for i, each in enumerate(each for each in steps if isinstance(each, RAM)):
        each.set_rng(np.random.default_rng([SEED, i]))
    for draw in range(-201, draws):
        if draw == -1:
            step.stop_tuning()
        if draw == 0:
            state = steps[0]._sampler.population
            good = state.kernel.emulators
            bad = shifted(good, 0.3)
            state.kernel = replace(state.kernel, emulators=bad, rates=rates)
        point, _ = step.step(point)
        found.append(point)
    kept = {name: np.array([[each[name] for each in found[-draws:]]]) for name in point}
    return kept | {"tau": np.exp(kept["tau_log__"])}


RATES = {"together": Rates(2, 0, 0, 0), "apart": Rates(0, 1, 2, 0), "true": Rates(1, 1, 1, 1)}


@pytest.mark.parametrize("moves", ["together", "apart", pytest.param("true", marks=pytest.mark.slow)])
def test_the_draws_are_exact_with_a_bad_emulator(moves):
    assert_posterior(draws_with_a_bad_emulator(RATES[moves]), min_ess=100)


def test_they_are_wrong_without_a_subjects_correction(monkeypatch):
    def lenient(chain, y, correction):
        return offer(chain, y, np.r_[1e3, correction[1:]])

    offer = kernels.offer
    monkeypatch.setattr(kernels, "offer", lenient)
    with pytest.raises(AssertionError, match="z = "):
        assert_posterior(draws_with_a_bad_emulator(RATES["apart"]), min_ess=100)


def test_they_are_wrong_without_the_correction_of_an_interweaving_move(monkeypatch):
    def uncorrected(self, scan, point, blocks, counts):
        if not all(scan.sweeps.members[i].is_carrying for i in blocks):
            return together(self, scan, point, blocks, counts)
        with scan.emulating(self.emulators):
            return kernels.sweep_reversibly(scan, point, blocks)

    together = CorrectedScan.together
    monkeypatch.setattr(CorrectedScan, "together", uncorrected)
    with pytest.raises(AssertionError, match="z = "):
        assert_posterior(draws_with_a_bad_emulator(Rates(0, 1, 0.25, 0), 3000), min_ess=100)


@pytest.mark.parametrize(
    "form",
    [
        pytest.param({}, marks=pytest.mark.contract),
        {"is_joint": True},
        pytest.param({"has_slope": True, "is_centred": False}, marks=pytest.mark.long),
        pytest.param({"has_slope": True, "is_joint": True}, marks=pytest.mark.long),
    ],
    ids=str,
)
def test_each_way_to_write_it_is_right_for_a_few_solves_a_draw(form, caplog):
    idata, calls = finished(**form)
    assert_posterior(idata.posterior)
    assert idata.attrs["stop_reason"] == "converged"
    assert not [record for record in caplog.records if record.levelno > logging.INFO]
    assert calls / COUNT < 8 * ess(idata.posterior["tau"])
    assert idata.attrs["calls"] * (COUNT if form.get("is_joint") else 1) == calls
    by_chains = int(idata.sample_stats["total_calls"].isel(draw=-1).sum())
    assert 0 <= idata.attrs["calls"] - by_chains <= 2 * COUNT  # PyMC checks each start


@pytest.mark.parametrize(
    "form",
    [
        pytest.param({}, marks=pytest.mark.contract),
        pytest.param({"has_slope": True, "is_centred": False}, marks=pytest.mark.long),
    ],
    ids=str,
)
def test_the_evidence_is_that_of_quadrature(form):
    found = evidence(finished(**form)[0], model=built(**form)[0], random_seed=SEED, progressbar=False)
    assert abs(found.log - log_evidence("has_slope" in form)) < 5 * found.error < 0.25
    assert found.calls <= 500 * COUNT


def shifted(emulators, by):
    """The first subject's predictions, or their logarithms, are off by so much."""
    first, *others = emulators.members
    good = first.surrogate.expansion
    bad = first.surrogate._replace(expansion=good._replace(offset=good.offset + by))
    return emulators._replace(members=[first._replace(surrogate=bad), *others])


@pytest.mark.slow
def test_true_calls_correct_the_evidence_of_bad_emulators_within_a_budget(monkeypatch):
    def spoiled(blocks):
        layout, good = stored(blocks)
        return layout, shifted(good, -0.4)

    stored, (model, solver, _) = stored_population.emulators_in, built(is_joint=True)
    idata = finished(is_joint=True)[0]
    monkeypatch.setattr(stored_population, "emulators_in", spoiled)
    solver.points.clear()
    found = evidence(idata, model=model, random_seed=SEED, progressbar=False, max_calls=400)
    assert abs(found.log - log_evidence()) < 5 * found.error < 0.6
    assert solver.calls / COUNT == found.calls <= 400


@pytest.mark.long
def test_approximate_draws_cost_no_call_and_their_emulators_serve_an_exact_run():
    rough, solver = until({}, exact=False)
    assert (rough.attrs["stop_reason"], int(rough.sample_stats["draw_calls"].sum())) == ("approximate", 0)
    assert rough.attrs["approximation_error"] < 0.04
    assert solver.calls / COUNT < 700
    assert_posterior(rough.posterior.isel(draw=slice(500)))
    with pm.Model():
        build(Solver())
        again = sample_until(lambda: auto_blocks(emulate=rough), ess=400, chains=2, tune=300, **QUIET)
    assert_posterior(again.posterior)
    assert again.sample_stats["training_calls"].max() < finished()[0].sample_stats["training_calls"].max()
    with pytest.raises(ValueError, match="other subjects, or another solver"):
        auto_blocks(model=built(has_slope=True, is_joint=True)[0], emulate=rough)


@pytest.mark.slow
def test_earlier_emulators_of_other_rows_give_way_to_new_ones():
    model, _, (host, *others) = built(is_joint=True)
    good = stored_population.emulators_in(blocks_of(finished(is_joint=True)[0]))[1]
    host = copy.copy(host)
    pairs = zip(good.members, good.members[::-1], strict=True)
    members = [own._replace(subject=other.subject, outputs=other.outputs) for own, other in pairs]
    host._block.plan = replace(host._block.plan, earlier=good._replace(members=members))
    idata = sample(model, [host, *others], 400, 300, chains=1)
    assert_posterior(idata.posterior, min_ess=100)
    assert idata.sample_stats["draw_calls"].max() < 3 * 400


def test_approximate_draws_of_poor_emulators_are_not_vouched_for(monkeypatch):
    def spoiled(self, *given):
        good = fit(self, *given)
        return shifted(good, 0.3)

    fit = PopulationOracle.fit
    monkeypatch.setattr(PopulationOracle, "fit", spoiled)
    with pytest.warns(UserWarning, match="not vouched for: its probabilities may be off.*auto_blocks"):
        until({"is_joint": True}, exact=False, max_draws=300)


@pytest.mark.slow
def test_emulators_that_are_given_up_at_the_last_leave_no_tolerance_on_the_inputs(monkeypatch):
    """These have strayed so far that any two inputs would count as the same."""

    def astray(self, *given):
        return (good := fit(self, *given))._replace(spreads=1e7 + good.spreads)

    fit = PopulationOracle.fit
    monkeypatch.setattr(PopulationOracle, "fit", astray)
    monkeypatch.setattr(PopulationTuner, "_acceptance", lambda _: (0.0, np.zeros(COUNT)))
    model, _, steps = built(is_joint=True)
    assert_posterior(sample(model, steps, 400, 150, chains=1).posterior, min_ess=80)


def test_a_run_that_is_stopped_in_tuning_keeps_its_emulators(monkeypatch):
    def interrupted(self, point, solves):
        if self._draws == 200:
            raise KeyboardInterrupt
        note_draw(self, point, solves)

    note_draw, (model, _, steps) = PopulationTuner.note_draw, built(is_joint=True)
    monkeypatch.setattr(PopulationTuner, "note_draw", interrupted)
    with pytest.warns(UserWarning, match="resume"):
        stopped = until({"is_joint": True})[0]
    monkeypatch.undo()
    idata = resume(stopped, steps, 400, model=model, **QUIET)
    assert_posterior(idata.posterior)
    whole = finished(is_joint=True)[0]
    assert idata.sample_stats["training_calls"].max() < whole.sample_stats["training_calls"].max()


@pytest.mark.long
def test_solvers_in_a_chain_in_an_ifelse_and_in_a_scan_are_emulated():
    """The second subject's solver raises wherever it is not to be called."""

    def guarded(theta):
        if theta > 6:
            raise OverflowError
        return np.sinh(theta / 2)

    with pm.Model() as model:
        theta = DOSE * pm.Normal("theta", pm.Normal("mu"), pm.LogNormal("tau", np.log(0.6), 0.5), shape=COUNT)
        sinh = black_box()(lambda value: np.sinh(np.clip(value, -50, 50)))
        chained = sinh(black_box()(np.negative)(theta[0]) / -2)
        branch = ifelse(theta[1] > 6, pt.sinh(theta[1] / 2), black_box()(guarded)(theta[1]))
        scanned, _ = pytensor.scan(lambda each, _: sinh(each / 2), theta[2:], pt.zeros(()))
        level = pt.concatenate([pt.stack([chained, branch]), scanned])
        pm.Normal("y", 2 * pt.arcsinh(level[SUBJECT]), NOISE, observed=Y)
        model, steps = cloudpickle.loads(cloudpickle.dumps((model, auto_blocks())))
    idata = sample(model, steps, 500, 300, chains=1)
    assert_posterior(idata.posterior, min_ess=100)
    assert idata.sample_stats["draw_calls"].max() < 500 * 3 * (COUNT + 1)


@pytest.mark.slow
def test_a_narrow_posterior_in_float32_gets_the_solvers_own_outputs():
    """Its inputs differ by less than 256 roundings, and still need calls of their own."""
    with pytensor.config.change_flags(floatX="float32"), pm.Model() as model:
        theta = pm.Normal("theta", 1000, 0.01, shape=5)
        level = black_box(5)(lambda theta: np.sinh(50 * (theta - 1000)))(theta)
        pm.Normal("y", pt.arcsinh(level), 0.5, observed=np.zeros(5))
        draws = sample(model, auto_blocks(), 600, 200, chains=1).posterior["theta"]
    assert_follows(draws[..., 0], stats.norm(1000, 0.01 / 2**0.5), 150)


def test_no_subject_is_solved_twice_at_one_point_but_in_a_check():
    """PyMC checks the start, and the step checks that the solver is repeatable."""
    idata, solver = until({}, chains=1, rhat=np.inf)
    checks = COUNT + int(idata.sample_stats["check_calls"].isel(draw=-1).sum())
    assert solver.calls - len(solver.points) <= min(checks, 0.03 * solver.calls)


@cache
def many_draws():
    return until({"is_joint": True}, ess=3000)[0].posterior


@pytest.mark.long
@pytest.mark.parametrize("is_joint", [False, True])
def test_a_failure_rejects_only_what_it_must(is_joint):
    """The law is that of the whole model, less the draws at which the solver would fail."""
    with pm.Model() as model:
        solver = Solver(lambda theta, subject: subject == 0 and theta > 1.0)
        build(solver, is_joint, catch=FloatingPointError)
        draws = sample(model, auto_blocks(), 1000, 400).posterior
    whole = many_draws()
    is_allowed = whole["theta"].values[..., 0] <= 1.0
    assert draws["theta"][..., 0].max() <= 1.0
    assert 0.1 < is_allowed.mean() < 0.9
    for pick in (lambda d: d["theta"][..., 0], lambda d: d["theta"][..., 1], lambda d: d["mu"]):
        truth = pick(whole).values[is_allowed]
        assert_mean(pick(draws).values, truth.mean(), 100, sd=1.3 * truth.std())  # with the truth's own error


@pytest.mark.parametrize("limit", [30, 400, 1500])
def test_max_calls_is_never_exceeded(limit):
    with pytest.warns(UserWarning, match="max_calls"):
        _, solver = until({}, max_calls=limit * COUNT, ess=1e5)
    assert limit * COUNT / 2 < solver.calls <= limit * COUNT


def test_a_batch_gives_the_same_law_on_any_number_of_threads():
    runs = []
    for threads in (1, 7):
        with ThreadPoolExecutor(threads) as pool:
            runs.append(until({}, batch=10, executor=pool, cores=None, ess=300)[0].posterior)
    np.testing.assert_array_equal(runs[0]["theta"], runs[1]["theta"])
    assert_posterior(runs[0])


@pytest.mark.contract
def test_workers_give_the_same_draws_and_a_file_resumes_with_the_emulators(tmp_path):
    model, solver, steps = built(is_joint=True)
    idata = sample(model, steps, 500, 300, cores=2)
    np.testing.assert_array_equal(idata.posterior["theta"], sample(model, steps, 500, 300).posterior["theta"])
    idata.to_netcdf(tmp_path / "run.nc")
    solver.points.clear()
    longer = resume(az.from_netcdf(tmp_path / "run.nc"), steps, 400, model=model, **QUIET)
    assert solver.calls / COUNT < 3 * 2 * 400
    assert_posterior(longer.posterior.isel(draw=slice(500, None)))


@pytest.mark.slow
def test_a_second_run_replays_the_cache(tmp_path):
    runs, solver = [], Solver()
    for _ in range(2):
        solver.points.clear()
        with pm.Model() as model:
            build(solver, is_joint=True, cache=tmp_path / "calls.db")
            runs.append((sample(model, auto_blocks(), 100, 200, chains=1).posterior["theta"], solver.calls))
    np.testing.assert_array_equal(runs[0][0], runs[1][0])
    assert runs[1][1] < runs[0][1] / 10


def test_a_discrete_variable_beside_a_bad_emulator_leaves_the_draws_exact():
    """Each of its changes has the groups look for their terms again, as a new index would."""
    with pm.Model() as model:
        build(Solver(), is_joint=True, weight=1 + 1e-12 * pm.Bernoulli("idle", 0.5))
        steps = [*auto_blocks(), pm.BinaryGibbsMetropolis([model["idle"]])]
    assert_posterior(draws_with_a_bad_emulator(RATES["apart"], given=(model, steps)), min_ess=100)


@pytest.mark.long
def test_a_deterministic_may_read_an_output_of_all_subjects():
    def curves(theta):
        return np.sinh(theta) + 0.3 * np.sin(40 * theta)

    with pm.Model() as model:
        solve = black_box([(6,), ()])(lambda theta: (curves(theta), curves(theta).mean()))
        level, mean = solve(pm.Normal("theta", pm.Normal("mu"), shape=6))
        pm.Normal("y", level, 0.5, observed=np.zeros(6))
        pm.Deterministic("mean", mean)
        draws = sample(model, auto_blocks(), 200, 200, chains=1).posterior
    np.testing.assert_allclose(draws["mean"], curves(draws["theta"].values).mean(axis=-1), atol=1e-9)


@pytest.mark.long
@pytest.mark.parametrize("is_by_hand", [False, True])
def test_crossed_effects_may_both_feed_the_solver(is_by_hand, caplog):
    with pm.Model() as model:
        rows, columns = pm.Normal("rows", shape=7), pm.Normal("columns", shape=5)
        level = black_box((7, 5))(np.sinh)((rows[:, None] + columns) / 2)
        pm.Normal("y", 2 * pt.arcsinh(level), 2, observed=np.zeros((7, 5)))
        by_hand = (RAM([each], groups=0, take_turns=True, emulate=True) for each in (rows, columns))
        idata = sample(model, list(by_hand) if is_by_hand else auto_blocks(), 800, 300, chains=1)
    design = np.c_[np.repeat(np.eye(7), 5, axis=0), np.tile(np.eye(5), (7, 1))]
    widths = np.sqrt(np.linalg.inv(np.eye(12) + design.T @ design / 4).diagonal())
    assert_follows(idata.posterior["rows"][..., 0], stats.norm(0, widths[0]), 100)
    assert_follows(idata.posterior["columns"][..., 0], stats.norm(0, widths[-1]), 100)
    assert ("crossed with the subjects" in caplog.text) == is_by_hand


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
def test_a_subject_with_no_data_costs_no_more_solves():
    readings = np.r_[np.full((1, 3), np.nan), np.linspace(-1, 1, 15).reshape(5, 3)]
    with pm.Model():
        theta = pm.Normal("theta", pm.Normal("mu"), shape=6)
        level = black_box((6, 3))(lambda theta: np.sinh(np.outer(theta, [0.3, 0.4, 0.5])))(theta)
        pm.Normal("y", level, 0.3, observed=readings)
        idata = sample_until(auto_blocks, ess=400, chains=2, tune=300, **QUIET)
    assert idata.attrs["calls"] < 3000
    assert_follows(idata.posterior["theta"][..., 0] - idata.posterior["mu"], stats.norm(), 200)


@pytest.mark.slow
def test_an_effect_for_each_reading_is_not_carried_through_the_solver():
    with pm.Model() as model:
        level = black_box((5, 2))(lambda theta: np.outer(np.sinh(theta), [1, 2]))(pm.Normal("theta", shape=5))
        pm.Normal("y", level + 0.2 * pm.Normal("error", shape=(5, 2)), 0.3, observed=np.zeros((5, 2)))
        idata = sample(model, auto_blocks(), 100, 200, chains=1)
    assert idata.sample_stats["total_calls"].isel(draw=-1).sum() < 1500


def test_a_step_that_reads_the_solver_must_share_its_emulators():
    model, _, steps = built(is_joint=True)
    with model:
        other = RAM([model["mu"], model["tau"]], interweave=[model["theta"]], emulate=False)
    with pytest.raises(ValueError, match="reads the solver that .* emulates"):
        sample(model, [*steps[:2], other], 2, 2, chains=1)


def test_a_solver_that_cannot_be_emulated_by_subject_is_named(caplog):
    with pm.Model(), caplog.at_level(logging.INFO, "pymc.ram"):
        rows, columns = pm.Normal("rows", shape=42), pm.Normal("columns", shape=41)
        pm.Normal("y", black_box((42, 41))(np.sinh)(rows[:, None] + columns), observed=np.zeros((42, 41)))
        auto_blocks()
    assert "does not emulate the subjects' solver: it also reads many effects that are crossed" in caplog.text

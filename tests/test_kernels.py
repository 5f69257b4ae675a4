"""Each kernel alone, with no tuning and no PyMC model, on parameters that are deliberately poor.

Many independent points are drawn from the target, and each is moved once. If the kernel is invariant, the
results follow the target too. If it is reversible, a point and its result are exchangeable.
"""

import math
import pickle
from contextlib import nullcontext
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from harness import SEED, TAILS, assert_follows, assert_mean
from scipy import stats

from pymc_ram._internals.numba.native import vector
from pymc_ram._internals.numba.routines import callback, routine
from pymc_ram._kernels import delayed, map_mixture, mixture, multiproposal, necks, scan, tempering, tpcn
from pymc_ram._kernels.chain import Chain, Density
from pymc_ram._kernels.delayed import DelayedAcceptance
from pymc_ram._kernels.differences import Differences
from pymc_ram._kernels.domain import Domain
from pymc_ram._kernels.groups import Ownership
from pymc_ram._kernels.hamiltonian import Hamiltonian
from pymc_ram._kernels.metropolis import Metropolis
from pymc_ram._kernels.multimodal import LocalProposal, Multimodal
from pymc_ram._kernels.multiproposal import MultiProposal
from pymc_ram._kernels.prefetching import Prefetching
from pymc_ram._kernels.state import Move
from pymc_ram._kernels.surrogate import connected
from pymc_ram._kernels.target import Target
from pymc_ram._kernels.tempering import Ladder
from pymc_ram._kernels.tpcn import TPCN
from pymc_ram._kernels.transport import FIRST_BASE, KNOTS, ONE, TERM, TransportMap, transport
from pymc_ram._kernels.walk import Law, Walk

POINTS = 12_000
RIDGE = 0.6  # the target is u ~ Normal(0, 1), v ~ Normal(u^2 / 2, RIDGE)


@callback
def banana(x_address, out_address, shift, width, members):
    """Two terms for each member, of which the second is tempered."""
    x, out = vector(x_address, 2 * members), vector(out_address, 2 * members)
    for i in range(0, 2 * members, 2):
        out[i] = -(((x[i] - shift) / width) ** 2) / 2
        out[i + 1] = -(((x[i + 1] - x[i] ** 2 / 2) / RIDGE) ** 2) / 2


@callback
def von_mises(x_address, out_address):
    x, out = vector(x_address, 2), vector(out_address, 2)
    out[0], out[1] = 1.5 * math.cos(x[0]), -(x[1] ** 2) / 2


@callback
def poor_force(x_address, out_address):
    """It is the gradient of nothing, and is not finite in one tail."""
    x, out = vector(x_address, 2), vector(out_address, 2)
    out[0], out[1] = 0.5 - x[0] + 0.3 * x[1], (-x[1] if x[0] < 2 else np.nan)


class Compiled(Density):
    def __init__(self, bound, terms=2):
        super().__init__(Target(bound.address, bound.table, np.zeros(terms)))
        self.bound = bound

    def force(self):
        self.bound_force = poor_force.bind()
        return Target(self.bound_force.address, self.bound_force.table, np.zeros(2))

    def approximated_by(self, surrogate, chain):
        return Compiled(banana.bind(*surrogate, 1))


def target(members=1):
    return Compiled(banana.bind(0.0, 1.0, members), 2 * members)


def exact_draws(rng, shape, betas=1.0):
    u = rng.standard_normal(shape)
    return np.stack([u, u**2 / 2 + RIDGE / np.sqrt(betas) * rng.standard_normal(shape)], axis=-1)


def scores(x, beta=1.0):
    """Independent and standard normal under the target."""
    return x[..., 0], (x[..., 1] - x[..., 0] ** 2 / 2) / RIDGE * beta**0.5


def moved(kernel, starts, density, advance=None, ownership=None):
    """Where one draw takes each start. The phase is uniform, as it is in a long run."""
    chain, ends = Chain(starts[0]), np.zeros_like(starts)
    chain.connect(density, np.random.default_rng([SEED, 1]))
    kernel.adopt(chain)
    chain.ownership = ownership
    for start, end in zip(starts, ends, strict=True):
        chain.state.x[:] = kernel.metropolis.domain.wrapped(start)
        chain.refresh()
        mixture.draw_phase(chain.rng, chain.state)
        advance(chain) if advance else kernel.advance(chain, kernel.iterations)
        end[:] = chain.state.x
    assert (ends != starts).any(axis=2).mean() > 0.15  # a kernel that stays put proves nothing
    return ends


def before_and_after(kernel, advance=None):
    starts = exact_draws(np.random.default_rng(SEED), (POINTS, 1))
    return starts[:, 0], moved(kernel, starts, target(), advance)[:, 0]


def assert_invariant(after, beta=1.0):
    for label, values in zip("uv", scores(after, beta), strict=True):
        assert_follows(values[None], stats.norm(), label=label, levels=TAILS)


def assert_reversible(before, after):
    """Any function that changes its sign when the two are exchanged has mean zero."""
    features = [(np.tanh(x[:, 0]), np.tanh(x[:, 1]), np.tanh(x[:, 0]) ** 2) for x in (before, after)]
    for i, j in ((0, 1), (0, 2), (1, 2)):
        flow = features[0][i] * features[1][j] - features[1][i] * features[0][j]
        assert_mean(flow[None], 0.0, label=f"flow {i}, {j}")


def plane(members=1):
    return Domain(np.full(2, np.inf), np.zeros(0, np.intp), np.zeros((members, 2)))


def poor_walk(members=1, law=Law.SHELL, df=None):
    return Walk.of(np.tile([[1.6, 0.0], [-1.2, 0.4]], (members, 1, 1)), law, df)


def poor_tpcn(share, length=0.9, members=1):
    centre, columns = np.tile([0.8, -0.3], (members, 1)), np.tile([[0.8, 0.7], [0.0, 1.3]], (members, 1, 1))
    return TPCN(centre, columns, np.full(members, length), np.full(members, share))


@cache
def poor_map():
    """It bends too little, has a scale that the target lacks, and covers only a part of the plane."""
    terms = np.array([(FIRST_BASE, ONE, 0.5), (FIRST_BASE, FIRST_BASE, 0.2)], TERM)
    knots = np.linspace(-2.25, 2.25, KNOTS)
    return TransportMap.of(
        np.array([0.3, 0.0]), np.eye(2), np.array([[-1.8, -3.0], [9.0, 2.5]]),
        np.array([0, 0, 0, 1, 2]), terms,
        np.array([knots + 0.12 * knots**2, 0.8 * knots]), np.array([[0.6, 2.0], [1.0, 0.8]]),
    )  # fmt: skip


def poor_hamiltonian(share):
    return Hamiltonian(np.array([[0.8, 0.7], [0.0, 1.3]]), 0.5, 4, share)


def poor_differences(share):
    points = np.array([[3.0, 0.0], [4.0, 0.3], [2.5, 2.0], [3.2, -0.4]])
    columns = np.array([[[0.6, 0.3], [0.0, 0.7]], [[1.3, -0.4], [0.0, 1.6]]])
    return Differences(points, np.array([[-1.0, 0.0], [0.5, 1.0]]), columns, 0.1, share)


KERNELS = {
    "differences": lambda: Metropolis(poor_walk(), plane(), differences=poor_differences(1.0), iterations=6),
    "Hamiltonian": lambda: Metropolis(poor_walk(), plane(), hamiltonian=poor_hamiltonian(1.0), iterations=4),
    "all three": lambda: Metropolis(
        poor_walk(),
        plane(),
        differences=poor_differences(0.5),
        hamiltonian=poor_hamiltonian(0.3),
        iterations=5,
    ),
    "shell walk": lambda: Metropolis(poor_walk(), plane(), iterations=6),
    "normal walk": lambda: Metropolis(poor_walk(law=Law.NORMAL), plane(), iterations=6),
    "Student walk": lambda: Metropolis(poor_walk(law=Law.STUDENT, df=1.0), plane(), iterations=6),
    "short t-pCN": lambda: Metropolis(poor_walk(), plane(), poor_tpcn(1.0, 0.3), iterations=6),
    "full t-pCN": lambda: Metropolis(poor_walk(), plane(), poor_tpcn(1.0, 1.0), iterations=6),
    "fresh t-pCN": lambda: Metropolis(poor_walk(), plane(), poor_tpcn(1.0, tpcn.AFRESH), iterations=6),
    "transport map": lambda: Metropolis(poor_walk(), plane(), poor_tpcn(1.0), poor_map(), iterations=6),
    "mixture": lambda: Metropolis(poor_walk(), plane(), poor_tpcn(0.5), iterations=2),
    "uneven mixture": lambda: Metropolis(poor_walk(), plane(), poor_tpcn(0.3), poor_map(), iterations=5),
}


@pytest.mark.parametrize("name", KERNELS)
def test_a_kernel_is_invariant_and_reversible_and_never_changes(name):
    stored = pickle.dumps(kernel := KERNELS[name]())
    before, after = before_and_after(kernel)
    assert_invariant(after)
    assert_reversible(before, after)
    assert pickle.dumps(kernel) == stored


@callback
def poor_frames(x_address, out_address):
    """The second coordinate's location and scale, which are not those of its law, and fail in one tail."""
    x, out = vector(x_address, 2), vector(out_address, 4)
    out[1], out[3] = 0.3 * x[0], (math.exp(0.6 * x[0]) if x[0] < 1.5 else np.nan)


def following_priors():
    density, bound = target(), poor_frames.bind()
    links = np.array([(1, 1, 0, 1, True), (1, 1, 0, 1, False)], necks.PAIR)
    density.frames, density.bound_frames = (
        necks.Frames(Target(bound.address, bound.table, np.zeros(4)), links),
        bound,
    )
    starts, kernel = exact_draws(np.random.default_rng(SEED), (POINTS, 1)), Metropolis(poor_walk(), plane())

    def advance(chain):
        chain.follows_priors = True
        kernel.advance(chain, 15)

    return starts[:, 0], moved(kernel, starts, density, advance)[:, 0]


def test_moves_that_follow_the_priors_are_invariant_and_reversible():
    before, after = following_priors()
    assert_invariant(after)
    assert_reversible(before, after)


def test_without_their_corrections_moves_that_follow_the_priors_fail(monkeypatch):
    def faulty(kernel, chain, right=Metropolis.stages):
        (stages := right(kernel, chain)).propose.append(forget_the_ratio.bind(chain.state))
        return stages

    monkeypatch.setattr(Metropolis, "stages", faulty)
    with pytest.raises(AssertionError, match="z = "):
        assert_invariant(following_priors()[1])


def test_chains_can_share_a_kernel():
    def path(kernels):
        chains = [Chain(np.zeros((1, 2))) for _ in kernels]
        for seed, chain in enumerate(chains):
            chain.connect(target(), np.random.default_rng(seed))
            chain.refresh()
        for kernel, chain in 20 * list(zip(kernels, chains, strict=True)):
            kernel.advance(chain, 3)
        return chains[0].state.x

    kernel = KERNELS["uneven mixture"]()
    np.testing.assert_array_equal(path([kernel, kernel]), path([pickle.loads(pickle.dumps(kernel))]))


@routine
def forget_the_ratio(state):
    if state.members[0]["correction"] > -np.inf:
        state.members[0]["correction"] = 0.0


@routine
def forget_the_jacobian(state, mapping, scratch):
    member, z = state.members[0], state.z[0]
    if member["move"] >= Move.MAPPED.value and member["correction"] > -np.inf:
        member["correction"] += transport(mapping, scratch, state.x[0], z, np.bool_(True))
        member["correction"] -= transport(mapping, scratch, state.y[0], z, np.bool_(True))


@pytest.mark.parametrize("fault", ["ratio", "Jacobian"])
def test_a_wrong_correction_fails(fault, monkeypatch):
    def faulty(rng, state, own, mapping, right=tpcn.stages):
        arguments = (mapping, mapping.scratch()) if mapping else ()
        wrong = forget_the_jacobian if mapping else forget_the_ratio
        return [*right(rng, state, own, mapping), wrong.bind(state, *arguments)]

    monkeypatch.setattr(tpcn, "stages", faulty)
    _, after = before_and_after(KERNELS["full t-pCN" if fault == "ratio" else "transport map"]())
    with pytest.raises(AssertionError, match="z = "):
        assert_invariant(after)


@routine
def step_one_way(state):
    """As if the pair (a, b) were drawn more often than (b, a)."""
    state.y[0, 0] = state.x[0, 0] + abs(state.y[0, 0] - state.x[0, 0])


@pytest.mark.parametrize(
    ("name", "wrong"),
    [("Hamiltonian", forget_the_ratio), ("differences", step_one_way), ("differences", forget_the_ratio)],
    ids=["energy", "symmetry", "Jacobian"],
)
def test_without_the_kinetic_energy_the_symmetry_or_the_jacobian_it_fails(name, wrong, monkeypatch):
    def faulty(kernel, chain, right=Metropolis.proposals):
        return [*right(kernel, chain), wrong.bind(chain.state)]

    monkeypatch.setattr(Metropolis, "proposals", faulty)
    _, after = before_and_after(KERNELS[name]())
    with pytest.raises(AssertionError, match="z = "):
        assert_invariant(after)


def test_a_fixed_order_of_moves_is_invariant_but_not_reversible(monkeypatch):
    kernel = replace(KERNELS["mixture"](), walk=Walk.of(np.array([[[0.9, 0.0], [-0.9, 0.01]]])))
    assert_reversible(*before_and_after(kernel))
    monkeypatch.setattr(mixture, "draw_phase", lambda rng, state: state.members["phase"].fill(0.0))
    before, after = before_and_after(kernel)
    assert_invariant(after)
    with pytest.raises(AssertionError, match="z = "):
        assert_reversible(before, after)


@pytest.mark.parametrize("share", [0.0, 0.5])
def test_on_a_circle(share):
    rng, law = np.random.default_rng(SEED), stats.vonmises(1.5)
    starts = np.stack([law.rvs(POINTS, rng), rng.standard_normal(POINTS)], axis=1)[:, None]
    circle = Domain(np.full(2, np.inf), np.zeros(1, np.intp), np.array([[2.5, 0.0]]))
    kernel = Metropolis(poor_walk(), circle, poor_tpcn(share), iterations=6)
    angles = moved(kernel, starts, Compiled(von_mises.bind()))[:, 0, 0]
    assert_follows(np.angle(np.exp(1j * angles))[None], law, levels=TAILS)


SHARE, WIDTH, GAP = 0.3, 0.25, 12.0  # of a second banana, which is a shrunken copy of the first


@callback
def two_bananas(x_address, out_address):
    x, out = vector(x_address, 2), vector(out_address, 2)
    is_second = x[0] > GAP / 2
    u, v = ((x[0] - GAP) / WIDTH, x[1] / WIDTH) if is_second else (x[0], x[1])
    out[0] = -(u**2) / 2 - ((v - u**2 / 2) / RIDGE) ** 2 / 2
    out[1] = math.log(SHARE / WIDTH**2) if is_second else math.log(1 - SHARE)


def local(place, width, weight, length=1.0, transport=None):
    shape = width * np.array([[1.0, 0.3], [0.0, 1.2]])
    return LocalProposal(1.5 * shape.T, np.array([place, 0.4 * width]), shape, length, transport, weight, 0)


def multimodal(*modes, domain=None):
    return Multimodal.of(modes, poor_walk(), domain or plane(), share=0.7, iterations=6)


MODES = {
    "wrong weights": lambda: multimodal(local(0, 1, 0.2, transport=poor_map()), local(GAP, WIDTH, 0.8, 0.6)),
    "overlapping": lambda: multimodal(local(-1, 0.4, 1), local(0.8, 1.5, 1, 0.4), local(GAP - 1, 1, 2)),
    "one twice": lambda: multimodal(local(0, 1, 1), local(GAP, WIDTH, 1), local(GAP, WIDTH, 1)),
    "one not there": lambda: multimodal(local(0, 1, 1), local(GAP, WIDTH, 1), local(-4, 0.5, 2)),
}


def assert_keeps_both_bananas(kernel):
    rng = np.random.default_rng(SEED)
    before, was_second = exact_draws(rng, (POINTS,)), rng.random(POINTS) < SHARE
    starts = np.where(was_second[:, None], before * WIDTH + [GAP, 0.0], before)
    ends = moved(kernel, starts[:, None], Compiled(two_bananas.bind()))[:, 0]
    is_second = ends[:, 0] > GAP / 2
    assert_mean(is_second[None], SHARE, sd=(SHARE * (1 - SHARE)) ** 0.5, label="weight")
    assert np.mean(is_second != was_second) > 0.03
    assert_invariant(np.where(is_second[:, None], (ends - [GAP, 0.0]) / WIDTH, ends))
    assert_reversible(starts - [GAP / 2, 0], ends - [GAP / 2, 0])
    assert_reversible(starts, ends)


@pytest.mark.parametrize("name", MODES)
def test_moves_between_modes(name):
    assert_keeps_both_bananas(MODES[name]())


def test_without_the_ratio_of_volumes_they_fail(monkeypatch):
    monkeypatch.setattr(map_mixture, "_log_volumes", lambda maps: 0.0)
    with pytest.raises(AssertionError, match="weight.*z = "):
        assert_keeps_both_bananas(MODES["wrong weights"]())


def test_modes_on_a_circle():
    rng, law = np.random.default_rng(SEED), stats.vonmises(1.5)
    starts = np.stack([law.rvs(POINTS, rng), rng.standard_normal(POINTS)], axis=1)[:, None]
    circle = Domain(np.full(2, np.inf), np.zeros(1, np.intp), np.zeros((1, 2)))
    kernel = multimodal(local(2.5, 2.0, 2), local(-7.0, 0.7, 1), domain=circle)
    angles = moved(kernel, starts, Compiled(von_mises.bind()))[:, 0, 0]
    assert_follows(np.angle(np.exp(1j * angles))[None], law, levels=TAILS)


def test_a_mixture_of_maps_is_normalised_and_draws_from_itself():
    """Importance weights for a known law then have the mean 1."""
    mixed = MODES["wrong weights"]().components.mixture
    points = mixed.sample(np.random.default_rng(SEED), 4 * POINTS)
    for law in (stats.norm([0.5, 0.5], 0.6), stats.norm([GAP, 0.0], 0.2)):
        with np.errstate(invalid="ignore"):
            weights = np.nan_to_num(np.exp(law.logpdf(points).sum(axis=1) - mixed.logpdf(points)))
        assert_mean(weights[None], 1.0)


def test_groups_move_apart():
    starts = exact_draws(np.random.default_rng(SEED), (POINTS // 4, 4))
    kernel = Metropolis(poor_walk(4), plane(4), poor_tpcn(0.4, members=4), iterations=6)
    ends = moved(kernel, starts, target(4), ownership=Ownership.of(np.arange(8) // 2, np.zeros(8), 4))
    assert_invariant(ends.reshape(-1, 2))


@pytest.mark.parametrize("is_right", [True, False])
def test_every_level_of_a_ladder_keeps_its_law(is_right, monkeypatch):
    ladder = Ladder(np.array([1.0, 0.6, 0.05]), np.zeros(2), np.zeros(2), kept=1)
    if not is_right:  # swaps that take the levels for more alike than they are
        swap, wrong = tempering.swap.bind, ladder._replace(betas=np.array([1.0, 0.99, 0.98]))
        monkeypatch.setattr(tempering.swap, "bind", lambda rng, state, _: swap(rng, state, wrong))
    starts = exact_draws(np.random.default_rng(SEED), (POINTS, 3), ladder.betas)
    ends = moved(Metropolis(poor_walk(3), plane(3), ladder=ladder, iterations=4), starts, target())
    with nullcontext() if is_right else pytest.raises(AssertionError, match="z = "):
        for level, beta in enumerate(ladder.betas):
            assert_invariant(ends[:, level], beta)


SURROGATES = {"biased": (0.8, 1.0), "too narrow": (0.0, 0.5), "too wide": (-0.3, 2.5)}


@pytest.mark.parametrize("name", SURROGATES)
def test_delayed_acceptance_on_a_bad_surrogate(name):
    _, after = before_and_after(DelayedAcceptance(KERNELS["uneven mixture"](), SURROGATES[name], moves=2))
    assert_invariant(after)


def test_without_the_surrogates_ratio_it_fails(monkeypatch):
    monkeypatch.setattr(delayed, "offer", lambda chain, y, _, offer=delayed.offer: offer(chain, y, 0.0))
    _, after = before_and_after(DelayedAcceptance(KERNELS["uneven mixture"](), SURROGATES["biased"], moves=2))
    with pytest.raises(AssertionError, match="z = "):
        assert_invariant(after)


def test_its_proposals_are_reversible_by_its_own_doing():
    """With a perfect surrogate each is accepted. The phase is set beforehand, so the move must draw it."""

    def one_move(chain):
        connected(chain, kernel.surrogate).state.members["phase"] = 0.0
        chain.turn = 0
        kernel.advance(chain, 1)

    inner = replace(KERNELS["mixture"](), walk=Walk.of(np.array([[[0.9, 0.0], [-0.9, 0.01]]])))
    kernel = DelayedAcceptance(inner, (0.0, 1.0), moves=1)
    assert_reversible(*before_and_after(kernel, one_move))


def assert_batches_are_exact(surrogate, density=target):
    """Each draw must follow the target, the first of a batch as well as the last.

    The inner kernel is slow, or a point's place in the run would not matter. Faults add up over the batches.
    """
    kernel, firsts = MultiProposal(replace(KERNELS["uneven mixture"](), iterations=1), surrogate, size=12), []

    def batches(chain):
        kernel.advance(chain, 4 * (kernel.size - 1) + 1)
        firsts.append(chain.state.x[0].copy())
        kernel.advance(chain, kernel.size - 2)
        assert not chain.queue

    starts = exact_draws(np.random.default_rng(SEED), (POINTS // 4, 1))
    assert_invariant(moved(kernel, starts, density(), batches)[:, 0])
    assert_invariant(np.array(firsts))


FAR_OFF = (1.3, 1.0)


def test_multiple_proposals_on_a_bad_surrogate():
    assert_batches_are_exact(FAR_OFF)


@pytest.mark.parametrize(
    ("part", "wrong"),
    [("_place", lambda rng, size: 0), ("_weights", lambda run, found: np.ones(len(found)))],
    ids=["the chain's point first", "no weights"],
)
def test_wrong_multiple_proposals_fail(part, wrong, monkeypatch):
    monkeypatch.setattr(multiproposal, part, wrong)
    with pytest.raises(AssertionError, match="z = "):
        assert_batches_are_exact(FAR_OFF)


@callback
def left_half(x_address, out_address):
    x, out = vector(x_address, 2), vector(out_address, 2)
    out[0], out[1] = -(x[0] ** 2) / 2 if x[0] < 0 else -np.inf, -(((x[1] - x[0] ** 2 / 2) / RIDGE) ** 2) / 2


def test_multiple_proposals_reach_where_the_surrogate_vanishes():
    def density():
        (found := target()).approximated_by = lambda *_: Compiled(left_half.bind())
        return found

    assert_batches_are_exact(None, density)
    kernel, starts = MultiProposal(KERNELS["shell walk"](), None, size=2), np.tile([-0.5, 0.0], (500, 1, 1))
    assert (moved(kernel, starts, density())[:, 0, 0] > 0).any()


@callback
def estimated_banana(x_address, out_address, normals, cursor):
    """The logarithm of an unbiased estimate, which is noisier on one side."""
    x, out = vector(x_address, 2), vector(out_address, 2)
    sd, cursor[0] = 1.0 + 0.8 * math.tanh(x[0]), cursor[0] + 1
    out[0] = -(x[0] ** 2) / 2 - ((x[1] - x[0] ** 2 / 2) / RIDGE) ** 2 / 2
    out[1] = sd * normals[cursor[0] % len(normals)] - sd**2 / 2


@pytest.mark.parametrize("is_drawn_again", [False, True])
@pytest.mark.parametrize("name", ["delayed", "multiple"])
def test_pseudo_marginal_moves_on_a_bad_surrogate_must_keep_their_estimate(name, is_drawn_again):
    def moves(chain):
        chain.state.members["lp"] += (1.0 + 0.8 * np.tanh(chain.state.x[0, 0])) ** 2  # as a chain's own is
        for _ in range(5):
            kernel.advance(chain, kernel.draws_at_once)
            if is_drawn_again:
                chain.refresh()

    inner, rng = KERNELS["uneven mixture"](), np.random.default_rng(SEED)
    kernel = (DelayedAcceptance if name == "delayed" else MultiProposal)(inner, SURROGATES["biased"], 3)
    density = Compiled(estimated_banana.bind(rng.standard_normal(10**6), np.zeros(1, np.intp)))
    after = moved(kernel, exact_draws(rng, (POINTS // 2, 1)), density, moves)[:, 0]
    with pytest.raises(AssertionError, match="z = ") if is_drawn_again else nullcontext():
        assert_invariant(after)


@pytest.mark.parametrize("is_alone", [True, False])
@pytest.mark.parametrize("name", ["shell walk", "fresh t-pCN", "uneven mixture"])
def test_prefetching_makes_the_very_same_chain_in_fewer_rounds(name, is_alone):
    def path(kernel):
        chain, density, rounds = Chain(np.zeros((1, 2))), target(), []
        density.evaluate = lambda *given: rounds.append(1) or Density.evaluate(density, *given)
        chain.connect(density, np.random.default_rng(SEED))
        chain.refresh()
        return [kernel.advance(chain, 20) or chain.state.x.copy() for _ in range(50)], len(rounds)

    (plain, _), (found, rounds) = map(path, (kernel := KERNELS[name](), Prefetching(kernel, 16, is_alone)))
    np.testing.assert_array_equal(found, plain)
    assert rounds < 1000 / (6 if name == "fresh t-pCN" else 2)


@pytest.mark.parametrize("draw", range(4))
def test_a_scan_spends_each_blocks_iterations_and_ends_with_all(draw):
    shares = [scan.Share(17, 3.0), scan.Share(5, 0.5), scan.Share(9, 2.0)]
    turns = list(scan.turns(shares, draw))
    present = [0, 1, 2] if draw % 2 else [0, 2]
    for block in present:
        own = [iterations for each, iterations in turns if each == block]
        assert (len(own), sum(own)) == (math.ceil(shares[block].turns), shares[block].iterations)
    assert [block for block, _ in turns[-len(present) :]] == present
    assert {block for block, _ in turns} == set(present)

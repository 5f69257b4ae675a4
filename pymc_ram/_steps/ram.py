"""`RAM`, the package's main step method: Robust Adaptive Metropolis."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, Literal

from numpy.typing import ArrayLike
from pymc import Model
from pymc.util import RandomGenerator

from .._adaptation.turns import TurnTuner
from .._compat import Run
from .._model.block import BlockDensity
from .._model.layout import Point
from .._model.population.density import SubjectDensity
from .._results.earlier import earlier_calls, earlier_emulators, is_run
from .arguments import Options, Vars
from .grouping import Groups
from .paper import PaperStep
from .plan import Plan


class RAM(PaperStep):
    """Robust Adaptive Metropolis: a step method that needs no gradient.

    Use it as ``pm.sample(step=RAM())``. It is a random walk that learns the size and the shape of its steps
    during tuning, mixed with long moves that follow the posterior's shape. If the model calls a Python
    function, tuning also learns a cheap emulator of it, so that a draw costs about one call. Tuning
    searches for other modes, and the chain moves between all that it finds. The draws come from the exact
    posterior. Most models need none of the arguments.

    Parameters
    ----------
    vars : list of model variables, optional
        The variables to sample, which are called the step's block. By default, every continuous free
        variable. PyMC assigns its own steps to the rest. A block with `groups` may also have Bernoulli or
        Categorical variables, which give each group a class.
    steps_per_draw : int or "auto", default "auto"
        The number of iterations that make one stored draw. With "auto", tuning measures how many leave the
        draws nearly independent. With an emulator, an integer is the number of true evaluations in a draw.
    target_accept : float, optional
        The random walk's target acceptance rate, between 0 and 1. By default, the best rate for a Gaussian
        posterior of this dimension.
    proposal : {"shell", "normal", "student"}, default "shell"
        The distribution of the random walk's steps. Those of "shell" all have about the same length.
        "student" makes some very long ones, which helps on heavy tails.
    df : float, default 1
        The degrees of freedom of the "student" proposal.
    cov : float or array_like, optional
        The matrix ``S @ S.T`` that the random walk starts with, on the unconstrained scale (see the notes).
        It can be one variance, a vector of variances, a matrix, one matrix for each group, or
        ``proposal_cov(idata).mean("chain")`` from an earlier run.
    adapt : {"tune", "always", "never"}, default "tune"
        When the proposal adapts. With "tune" it is frozen when tuning ends, so the kept draws are a Markov
        chain. "always" goes on adapting, as the paper does. With "never" the proposal stays at `cov`.
    fast_start : bool, default True
        Whether tuning helps the paper's rule to find the scales and the correlations. The rule alone is slow
        if the parameters' scales differ widely.
    gamma : float, default 2/3
        How quickly adaptation fades. The gain at iteration n in d dimensions is ``min(1, d * n**-gamma)``.
        It must be above 1/2, and at most 1.
    eigenvalue_bounds : (float, float), optional
        Skip any update that would take an eigenvalue of ``S @ S.T`` outside these bounds. The check takes
        O(d³) operations in each iteration.
    groups : str, int or dict, optional
        A model dimension along which the variables are independent, given the rest of the model. You can
        also pass an axis, or a dictionary with an axis for each variable's name. Each group then has its own
        proposal and its own decision, and one evaluation of the model serves them all.
    jumps : bool or "auto", default "auto"
        Whether to mix in t-pCN moves, as far as they pay. These can cross the posterior in one step, along
        a learned transport map if it is curved, and between modes. False also leaves out the moves that
        follow the priors into a funnel's neck.
        They need ``adapt="tune"``. "auto" also leaves them out with a `pm.Simulator`, and above 300
        dimensions.
    emulate : bool, "auto", an earlier run or its path, default "auto"
        Whether to learn an emulator of the model's Python functions. "auto" does so wherever that is
        possible, and True raises an error where it is not.
        With an earlier run of the same functions, tuning starts from that run's calls. Its priors, its
        likelihood and its data may have been others.
        For steps that take turns, True emulates a solver subject by subject: see what `auto_blocks` logs.
        An earlier run then lends the subjects' step its emulators.
    interweave : list of model variables, optional
        Effects to carry along as the block moves, which helps a hierarchy to mix. They follow the location
        and the scale of their prior, or else move so that their linear predictor changes least. Another step
        must sample them too. It implies `take_turns`.
    take_turns : bool, default False
        Whether to alternate with the other steps that have this option, several times in each draw.
    model : pm.Model, optional
        By default, the model in context.
    initial_point : dict, optional
        Unconstrained values for some or all variables, under names such as ``"rate_log__"``. They give the
        variables' shapes, and the place at which `groups` is probed. They do not start the chains: use
        ``pm.sample(initvals=...)`` for that.
    compile_kwargs : dict, optional
        Passed to PyTensor. With a `mode` other than Numba, the model is called through Python, which is
        slower.
    rng : int or numpy.random.Generator, optional
        The seed of a step that you call yourself. `pm.sample` uses its own `random_seed` instead.
    blocked : bool, default True
        If False, each variable gets a step of its own, as in PyMC.

    See Also
    --------
    auto_blocks : Build the steps for a hierarchical model.
    TemperedRAM : Sample a posterior that has very many modes.
    evidence : Estimate the marginal likelihood of a finished run.
    black_box : Make a Python function part of a model.
    RAM.paper : The algorithm as it was published.

    Notes
    -----
    The random walk proposes ``x + S @ u``, where `u` is a random vector and `S` is a learned triangular
    matrix. The vector `x` holds the block's variables in the order in which the model defines them, whatever
    their order in `vars`. Each is on its unconstrained scale, and is flattened in C order.

    A random walk is slow in many dimensions. A block of more than 200 gives a warning, and one of more than
    5,000 is refused. With `groups`, these limits apply to one group.

    Each draw records its `acceptance_rate` and its number of evaluations, `n_evals`, in
    ``idata.sample_stats``. If the model calls a Python function, `total_calls` counts the calls so far.

    References
    ----------
    Vihola, M. (2012). Robust adaptive Metropolis algorithm with coerced acceptance rate. arXiv:1011.4381.

    Examples
    --------
    >>> import pymc as pm
    >>> from pymc_ram import RAM
    >>> with pm.Model():
    ...     pm.Laplace("y", pm.Normal("level"), pm.HalfNormal("spread"), observed=[0.1, 0.4, 0.9])
    ...     idata = pm.sample(step=RAM(), chains=2, cores=1)
    >>> idata.posterior["level"].shape
    (2, 1000)
    """

    name = "ram"
    _follows_priors = True
    _paper: ClassVar[Mapping[str, Any]] = {**PaperStep._paper, "emulate": False}

    def __init__(
        self,
        vars: Vars = None,
        *,
        steps_per_draw: int | Literal["auto"] = "auto",
        target_accept: float | None = None,
        proposal: Literal["shell", "normal", "student"] = "shell",
        df: float = 1.0,
        cov: ArrayLike | None = None,
        adapt: Literal["tune", "always", "never"] = "tune",
        fast_start: bool = True,
        gamma: float = 2 / 3,
        eigenvalue_bounds: tuple[float, float] | None = None,
        groups: Groups = None,
        jumps: bool | Literal["auto"] = "auto",
        emulate: bool | Literal["auto"] | Run = "auto",
        interweave: Vars = None,
        take_turns: bool = False,
        model: Model | None = None,
        initial_point: Point | None = None,
        compile_kwargs: Mapping[str, Any] | None = None,
        rng: RandomGenerator = None,
        blocked: bool = True,
    ) -> None:
        self._earlier_run: Run = emulate if is_run(emulate) else None
        emulate = emulate if self._earlier_run is None else True
        options = Options(
            steps_per_draw=steps_per_draw, target_accept=target_accept, proposal=proposal, df=df,
            adapt=adapt, fast_start=fast_start, gamma=gamma, eigenvalue_bounds=eigenvalue_bounds, jumps=jumps,
            emulate=emulate, take_turns=take_turns if interweave is None else True,
        )  # fmt: skip
        super().__init__(
            vars, options, cov=cov, groups=groups, interweave=interweave,
            model=model, initial_point=initial_point, compile_kwargs=compile_kwargs, rng=rng, blocked=blocked,
        )  # fmt: skip

    def _own_plan(self, plan: Plan, density: BlockDensity) -> Plan:
        run, self._earlier_run = self._earlier_run, None  # so that the run is not sent to workers
        if run is not None and isinstance(density, SubjectDensity):
            plan = replace(plan, earlier=earlier_emulators(run, density.solver.subjects))
        if run is not None and plan.emulation:
            earlier = earlier_calls(run, density.feeders.names)
            plan = replace(plan, emulation=replace(plan.emulation, earlier=earlier))
        if not plan.given.take_turns:
            return plan
        if density.is_random:
            raise ValueError(
                "`take_turns` and `interweave` cannot be used with a random log density, as of a Simulator."
            )
        make_tuner = partial(
            TurnTuner, unravel=density.layout.unravel,
            is_grouped=bool(density.layout.groups),
            is_auto_thinned="steps_per_draw" in plan.given.auto, is_extra=bool(plan.naming.carried),
        )  # fmt: skip
        return replace(plan, make_tuner=make_tuner)

"""The marginal likelihood of a finished run, by bridge sampling.

estimate    the public function
course      the choice of the draws that are used, and of the points at which the solver is called
population  the estimate for a model with a solver for each subject
effects     a proposal for each subject's effects, by which `population` integrates them out
meaning     which models have an evidence, and what it then means
draws       a run's draws on the unconstrained scale, and the checks that they can be used
proposal    a normalised distribution near the posterior
integrand   the model's log density, and the calls that it costs
bridge      the estimator, and its standard error
"""

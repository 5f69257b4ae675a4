"""The marginal likelihood of a finished run.

estimate    the public function
course      which draws are used, and where the true calls go
population  the same for a solver of each subject, whose `effects` are integrated out on the emulators
meaning     which models have an evidence, and what it then means
draws       a run's draws on the unconstrained scale, and whether they can serve
proposal    a normalised law near the posterior
integrand   the model's log density, and the calls that it costs
bridge      the estimator, and its error
"""

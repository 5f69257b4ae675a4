"""The processes in which the user's Python runs: what a fork, a crash or a hang must not do to a run."""

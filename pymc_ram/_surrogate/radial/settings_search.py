"""A local search for the settings with the lowest leave-one-out error, which goes on from fit to fit."""

import math

import numpy as np

from ..._kernels.transport import TransportMap
from ..design import quadratic_terms
from ..probe import Dependencies
from .fit import Fit, Fitter
from .settings import Settings, general_changes, input_changes

_FOR_ONE_INPUT = 2.5  # calls for each term of a quadratic, before a setting of one input is changed


class SettingsSearch:
    """Remembers which changes of one surrogate's settings are to be tried next."""

    def __init__(self, dependencies: Dependencies, is_log: np.ndarray | None = None) -> None:
        """`is_log` says by input whether it is a logarithm. By default, any may be one."""
        self.dependencies = dependencies
        self._is_log = np.ones(len(dependencies.inputs), bool) if is_log is None else is_log
        self._turns = [0, 0]  # the next general change to try, and the next for one input

    def improved(self, fitter: Fitter, best: Fit, trials: float, transport: TransportMap | None) -> Fit:
        """Try about `trials` changes of the settings of `best`, and return the best fit.

        The changes take turns from fit to fit. One that has helped is tried again, and a transport map is
        always tried if there is one.
        """
        inputs, tried = self.dependencies.inputs, {best.settings}
        general = general_changes(bool(transport), fitter.may_log, self._is_log)
        # With few calls, one of so many changes would help by chance, and hide a better general one.
        is_settled = len(best.errors) >= _FOR_ONE_INPUT * quadratic_terms(len(inputs))
        kinds = [general, input_changes(fitter.widths[inputs])] if is_settled else [general]

        def helps(settings: Settings) -> bool:
            nonlocal best
            if settings in tried:
                return False
            tried.add(settings)
            if is_better := (fit := fitter.fit(settings, transport)).error < best.error:
                best = fit
            return is_better

        if transport:
            helps(general[0](best.settings))
            trials += 1
        for kind, ways in enumerate(kinds):
            last, most = self._turns[kind] + len(ways), len(tried) + math.ceil(trials / len(kinds))
            while len(tried) < most and self._turns[kind] < last:
                self._turns[kind] += not helps(ways[self._turns[kind] % len(ways)](best.settings))
        return best

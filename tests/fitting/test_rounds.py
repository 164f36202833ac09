"""When the rounds of EM end."""

from types import SimpleNamespace

import numpy as np
import pytest

from jtpmbm._fitting.rounds import Fitter


def last_round(evidences, **goal):
    class Scripted(Fitter):
        def improved(self, state):
            return None

        def _expected(self, state, model):
            return SimpleNamespace(rounds=state.rounds + 1, evidence=evidences[state.rounds + 1])

    fitter = Scripted(SimpleNamespace(row=range(100)), None, None, None, most_rounds=20, go_on=lambda: True)
    return fitter.converged(SimpleNamespace(rounds=0, evidence=evidences[0]), **goal).rounds


@pytest.mark.parametrize("seed", range(20))
def test_rounds_with_falling_gains_are_given_up_only_if_they_cannot_reach_their_goal(seed):
    evidences = np.r_[0, np.cumsum(-np.sort(-np.random.default_rng(seed).exponential(10, 20)))]
    unbroken = last_round(evidences)
    assert last_round(evidences, least_evidence=evidences[unbroken]) == unbroken > 5
    assert last_round(evidences, least_evidence=20 * evidences[1]) == 2

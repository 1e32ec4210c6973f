"""The loop of the kernel search.

It goes through the objectives, from the cheapest approximation of the marginal likelihood to the
most exact. Under each it trains the best candidate so far, and then asks every proposer whose
change that objective can see. The budget decides how far it gets. Cross-validation then selects
among the last candidates.
"""

from .budget import OBJECTIVES
from .candidate.estimate import Estimate
from .proposers import PROPOSERS, first_guesses
from .selection import select_and_average
from .trials import Trials


def search(trials: Trials) -> list[tuple[Estimate, float]]:
    """Return the estimates to average and their weights, the best first."""
    budget = trials.budget
    starts = first_guesses(trials.problem, budget.grid)
    last_objective = None
    for kind in OBJECTIVES:
        objective = budget.open(kind, starts[0], last_objective)
        if objective is None:
            continue  # It cannot be trusted with these data, or costs too much.
        fit = trials.train(objective, starts)
        if fit is None:
            continue
        for propose, objectives, required in PROPOSERS:
            if kind not in objectives:
                continue
            trials.asked[propose] |= required or budget.allows_trial
            while required or budget.allows_trial:
                proposal = propose(fit)
                winner = trials.contest(fit, proposal)
                fit = winner or fit
                if not (winner and proposal.again):
                    break
        last_objective = trials.converged(fit, closely=True).objective
        starts = [trials.best.candidate]
    return select_and_average(trials)

"""The search, from end to end.

It goes through the objectives, from the cheapest to the truest. Under each it trains the best
candidate so far, and then asks every proposer whose change that objective can see. The budget
decides how far it gets. The judge then picks among the last candidates.
"""

from .budget import OBJECTIVES
from .candidate.estimate import Estimate
from .judge import judge
from .proposers import PROPOSERS, first_guesses
from .trials import Trials


def search(trials: Trials) -> list[tuple[Estimate, float]]:
    """The estimates to average and their weights, the best first."""
    budget = trials.budget
    starts, last = first_guesses(trials.problem, budget.grid), None
    for kind in OBJECTIVES:
        if (objective := budget.open(kind, starts[0], last)) is None:
            continue  # it cannot be trusted with these data, or costs too much
        if (fit := trials.train(objective, starts)) is None:
            continue
        for propose, objectives, required in PROPOSERS:
            if kind in objectives:
                trials.asked[propose] |= required or budget.allows_trial
            while kind in objectives and (required or budget.allows_trial):
                proposal = propose(fit)
                winner = trials.contest(fit, proposal)
                fit = winner or fit
                if not (winner and proposal.again):
                    break
        last = trials.converged(fit, closely=True).objective
        starts = [trials.best.candidate]
    return judge(trials)

"""How a run opens: a few paths of all the coarse samplers on shared noise, and a check of the user's own steps."""

import numpy as np

from .evidence import Evidence
from .goal import Goal
from .ladder import Ladder, Level, Sampler
from .orders import Order

LEAST_PATHS = 8
# Three differences are the fewest that show how a bias falls. Up to the target itself, nothing needs to be shown.
LEAST_RUNGS = 4

_PATHS = 24
_STEPS = 96
# The shares of a budget that the survey takes: usually, to reach the target or have paths enough, and at the most.
_USUAL_SHARE, _LARGER_SHARE, _MOST_SHARE = 0.05, 0.075, 0.25
_CHECK_SHARE, _CHECK_PATHS = 0.06, (2, 3)


def opening_order(evidence: Evidence, goal: Goal) -> Order | None:
    """The next order of the opening. None once it is over, or if the budget affords none."""
    ladder, left, pairs = evidence.ladder, goal.left(evidence.spent), evidence.steps_up()
    reaches_target = bool(pairs) and pairs[-1][0] == ladder.target
    if len(pairs) < LEAST_RUNGS - 1 and not reaches_target:
        # An exact run must still afford the user's own steps afterwards.
        order, kept = _survey(evidence, left), goal.exact * least_budget(ladder, goal.exact)
        return None if order is None or evidence.batches.get((ladder.own,)) or order.nfe + kept > left else order
    finest = pairs[-1][0]
    if evidence.is_checked or goal.exact or finest >= ladder.own:
        return None
    fewest, most = _CHECK_PATHS
    cost = ladder.cost(pair := (ladder.own, finest))
    paths = int(min(most, _CHECK_SHARE / 2 * left / cost))
    return Order("check", pair, max(paths, fewest) * cost) if fewest * cost <= _CHECK_SHARE * left else None


def least_budget(ladder: Ladder, exact: bool) -> int:
    plain, teams = LEAST_PATHS * ladder.cost((ladder.own,)), [] if exact else _teams(ladder, to_own=False)
    return min([plain, *(round(LEAST_PATHS * ladder.cost(team) / _MOST_SHARE) for team in teams[:1])])


def _survey(evidence: Evidence, left: float) -> Order | None:
    ladder, teams = evidence.ladder, _teams(evidence.ladder, to_own=evidence.is_misled)
    if not teams or LEAST_PATHS * ladder.cost(teams[0]) > _MOST_SHARE * left:
        return None
    # Many conditions tell as much as many paths.
    paths = max(LEAST_PATHS, _PATHS // ladder.checked.num_conditions)
    whole = [
        team for team in teams if team[0] == ladder.target and paths / 2 * ladder.cost(team) < _LARGER_SHARE * left
    ]
    usual = [team for team in teams if paths * ladder.cost(team) <= _USUAL_SHARE * left]
    team = (whole or usual or teams[:1])[-1]
    # What an earlier survey spent counts against this one.
    cost, room = ladder.cost(team), _LARGER_SHARE * left - evidence.spent
    return Order("survey", team, cost * int(np.clip(room / cost, LEAST_PATHS, paths)))


def _teams(ladder: Ladder, to_own: bool) -> list[Level]:
    """The samplers that a survey could run, from the cheapest choice to the dearest."""
    rungs, teams = ladder.rungs(), list[Level]()
    for count, finest in enumerate(rungs, 1):
        is_enough = count >= LEAST_RUNGS or (finest == ladder.target and count > 1)
        if is_enough and (finest >= ladder.own or not to_own):
            if teams and finest.steps > _STEPS:
                break
            teams.append((*reversed(rungs[:count]), *_quick(ladder, finest)))
    return teams


def _quick(ladder: Ladder, finest: Sampler) -> list[Sampler]:
    return ladder.rungs(quick=True, up_to=finest.steps / (3 if finest == ladder.target else 1.9))[::-1]

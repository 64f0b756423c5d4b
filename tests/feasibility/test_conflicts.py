"""A stall next to feasible limits is told apart from a conflict."""

import pytest
import torch

from tests.helpers import scalar, take_step
from torchcsa import Constraint, CSAOptimizer, NoFeasibleIterateError
from torchcsa import constraints as C

pytestmark = [pytest.mark.slow, pytest.mark.parametrize("rule", ["tracked", "soft"])]
STALLED = "stalled on the constraints ['cap', 'floor']"
CONFLICT = "['cap', 'floor'] seem to conflict"


def trained(limits, rule):
    """The optimizer after a run under `limits(a, b)`, its `evaluate`, and the run's warnings."""
    a, b = scalar(1.0), scalar()
    opt = CSAOptimizer(torch.optim.Adam([a, b], 0.002), switch=rule)

    def evaluate():
        return limits(a, b) | {"loose": C.at_most(b, 1e6)}

    with pytest.warns(UserWarning) as caught:
        for _ in range(1000):
            take_step(opt, (a - 3) ** 2, evaluate())
    return opt, evaluate, " ".join(str(each.message) for each in caught)


def test_a_stall_next_to_feasible_limits_is_not_called_a_conflict(rule):
    """The point (1, 20) is feasible, but Adam needs 10,000 steps to get there."""

    def limits(a, b):
        return {"cap": C.at_most(a, 1.0), "floor": C.at_least(a + b / 200, 1.1)}

    opt, evaluate, said = trained(limits, rule)
    assert STALLED in said and "conflict" not in said
    assert opt.make_feasible(evaluate).holds


def test_surrogates_that_oppose_each_other_are_not_called_a_conflict(rule):
    """The point (1, 2) is feasible, but the floor's surrogate has no gradient towards it."""

    def limits(a, b):
        return {"cap": C.at_most(a, 1.0), "floor": Constraint(3 - a - b, surrogate=-a)}

    said = trained(limits, rule)[2]
    assert STALLED in said and "conflict" not in said


@pytest.mark.parametrize(("floor", "message"), [(3.0, CONFLICT), (1.1, STALLED)])
def test_a_true_conflict_is_named_whatever_its_size(floor, message, rule):
    def limits(a, b):
        return {"cap": C.at_most(a, 1.0), "floor": C.at_least(a, floor)}

    opt, evaluate, said = trained(limits, rule)
    assert message in said
    with pytest.raises(NoFeasibleIterateError, match="loosen it to about"):
        opt.make_feasible(evaluate)

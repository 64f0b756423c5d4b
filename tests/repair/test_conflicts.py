"""Training names the limits that stall, and the repair tells whether they conflict."""

import pytest
import torch

from tests.helpers import scalar, stalled_names, take_step
from torchcsa import CSAOptimizer, NoFeasibleIterateError
from torchcsa import constraints as C

pytestmark = [pytest.mark.slow, pytest.mark.parametrize("rule", ["tracked", "soft"])]


def trained(limits, rule):
    """The optimizer after a run under `limits(a, b)` that stalls, and its `evaluate`."""
    a, b = scalar(1.0), scalar()
    opt = CSAOptimizer(torch.optim.Adam([a, b], 0.002), switch=rule)

    def evaluate():
        return limits(a, b) | {"loose": C.at_most(b, 1e6)}

    with pytest.warns(UserWarning) as caught:
        for _ in range(1000):
            take_step(opt, (a - 3) ** 2, evaluate())
    assert stalled_names(caught) == ["cap", "floor"]
    return opt, evaluate


def test_a_stall_next_to_feasible_limits_is_repaired(rule):
    """The point (1, 20) is feasible, but Adam needs 10,000 steps to get there."""

    def limits(a, b):
        return {"cap": C.at_most(a, 1.0), "floor": C.at_least(a + b / 200, 1.1)}

    opt, evaluate = trained(limits, rule)
    assert opt.make_feasible(evaluate).holds


@pytest.mark.parametrize("floor", [3.0, 1.1])
def test_a_true_conflict_is_named_whatever_its_size(floor, rule):
    def limits(a, b):
        return {"cap": C.at_most(a, 1.0), "floor": C.at_least(a, floor)}

    opt, evaluate = trained(limits, rule)
    with pytest.raises(NoFeasibleIterateError, match="loosen it to about"):
        opt.make_feasible(evaluate)

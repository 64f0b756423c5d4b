"""`switch="auto"` picks the blend or the switch, and then equals that rule bit for bit."""

import copy

import cvxpy
import pytest
import torch

from tests.fixtures import format_4
from tests.helpers import both_weights, network, people, problem, same, snapshot, take_step
from torchcsa import Constraint, CSAOptimizer, CSPAOptimizer
from torchcsa.constraints import mean_gap
from torchcsa.domains import Simplex
from torchcsa.switching import Choice, SwitchRule


def adam(model, **options):
    return CSAOptimizer(torch.optim.Adam(model.parameters(), 0.02), **options)


def sgd(model, **options):
    return CSAOptimizer(torch.optim.SGD(model.parameters(), 0.1), **options)


def two_optimizers(model, **options):
    return CSAOptimizer([torch.optim.Adam(model[k].parameters(), 0.02) for k in (0, 2)], **options)


def bare(model, **options):
    return CSAOptimizer(model.parameters(), lr=0.1, **options)


def cspa(model, **options):
    return CSPAOptimizer(*(torch.optim.Adam(model[k].parameters()) for k in (0, 2)), **options)


ARGUMENTS = {
    "tensors": lambda side: (side(0)(), side(1)()),
    "objective function": lambda side: (side(0), side(1)()),
    "constraint function": lambda side: (side(0)(), side(1)),
    "function in a dict": lambda side: (side(0)(), {"a": side(1)(), "b": side(1)}),
    "no constraints": lambda side: (side(0), None),
}


def train(model, opt, form, steps):
    for k in steps:
        batch = people(64, k)
        take_step(opt, *ARGUMENTS[form](lambda n, b=batch: lambda: problem(model, b, 0.02)[n]))


@pytest.mark.parametrize("warm_up", [0, 7])
@pytest.mark.parametrize(
    ("make", "form", "rule"),
    [
        (adam, "tensors", "soft"),
        (sgd, "tensors", "soft"),
        (two_optimizers, "tensors", "soft"),
        (adam, "objective function", "tracked"),
        (adam, "constraint function", "tracked"),
        (adam, "function in a dict", "tracked"),
        (bare, "tensors", "tracked"),
        (cspa, "tensors", "tracked"),
    ],
)
def test_the_default_equals_the_rule_that_it_reports(make, form, rule, warm_up):
    def run(**options):
        model = network()
        opt = make(model, **options)
        train(model, opt, "no constraints", range(warm_up))
        train(model, opt, form, range(30))
        assert opt.report().switch == rule and f'the "{rule}" rule' in str(opt.report())
        assert opt.report().objective_share < 1
        return both_weights(model, opt)

    assert torch.equal(run(), run(switch=rule))


def test_only_the_first_step_with_constraints_decides():
    model = network()
    opt = adam(model)
    with torch.no_grad():
        opt.select(lambda: problem(model, people(8))[0], lambda: None)
    with pytest.raises(TypeError):
        opt.select(lambda: 1.0, {"gap": lambda: problem(model, people(8))[1]})
    # accelerate does this to a new optimizer.
    opt.load_state_dict(opt.state_dict())
    assert opt.report().switch == "auto"
    train(model, opt, "tensors", range(2))
    train(model, opt, "constraint function", range(2))
    assert opt.report().switch == "soft"


@pytest.mark.parametrize("name", [name for name in format_4.CASES if name.startswith("csa")])
def test_the_default_resumes_a_checkpoint_of_the_last_release_under_its_rule(name):
    def resumed(as_name):
        saved = torch.load(format_4.PATH, weights_only=True)[name]
        model, opt = format_4.make(as_name)
        model.load_state_dict(saved["model"])
        opt.load_state_dict(saved["optimizer"])
        opt.train()
        format_4.train(name, model, opt, range(format_4.STEPS, format_4.STEPS + 30))
        assert opt.report().switch == rule
        return both_weights(model, opt)

    rule = name.split()[1]
    by_default = resumed(name.replace(rule, "auto"))
    assert torch.equal(by_default, resumed(name))
    # The file may come from a CPU that rounds differently from this one.
    model, opt = format_4.make(name)
    format_4.train(name, model, opt, range(format_4.STEPS + 30))
    torch.testing.assert_close(by_default, both_weights(model, opt), rtol=0, atol=1e-9)


def test_the_default_adopts_another_rule_after_it_has_chosen_one():
    model, other = network(), network()
    opt, tracked = adam(model), adam(other, switch="tracked")
    train(model, opt, "tensors", range(5))
    train(other, tracked, "tensors", range(9))
    model.load_state_dict(other.state_dict())
    opt.load_state_dict(copy.deepcopy(tracked.state_dict()))
    for run in ((model, opt), (other, tracked)):
        train(*run, "tensors", range(9, 20))
    assert torch.equal(both_weights(model, opt), both_weights(other, tracked))


class ObjectiveOnly(SwitchRule):
    def choose(self, excess):
        return Choice()

    def observe(self, excess, choice, gradient_norm):
        return True


@pytest.mark.parametrize(("saved", "loading"), [(ObjectiveOnly(), "auto"), ("soft", "tracked")])
def test_a_rule_that_cannot_be_adopted_is_refused(saved, loading):
    model = network()
    opt = adam(model, switch=loading)
    before = snapshot(opt)
    with pytest.raises(ValueError, match="switch rule"):
        opt.load_state_dict(adam(model, switch=saved).state_dict())
    assert same(snapshot(opt), before)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_fair_ranking_gains_most_of_what_the_linear_program_does(seed):
    """Row i holds the probabilities of item i's positions, and two groups get equal exposure."""
    size, gap = 12, 0.01
    group = torch.arange(size) % 2
    merit = 0.4 * group + 0.6 * torch.rand(size, generator=torch.Generator().manual_seed(seed))
    views = torch.arange(2.0, size + 2).log2().reciprocal()
    ranking = torch.full((size, size), 1 / size, requires_grad=True)

    def evaluate():
        exposure = ranking @ views
        filled = Constraint(ranking.sum(0) - 1, equality=True)
        return -merit @ exposure, {"filled": filled, "fair": mean_gap(exposure, group, gap)}

    uniform = evaluate()[0].item()
    opt = CSAOptimizer(torch.optim.Adam([{"params": [ranking], "domain": Simplex()}], 0.01))
    for _ in range(1000):
        take_step(opt, *evaluate())
    found = opt.make_feasible(evaluate).objective

    exact = cvxpy.Variable((size, size), nonneg=True)
    exposure = exact @ views.numpy()
    difference = cvxpy.mean(exposure[::2]) - cvxpy.mean(exposure[1::2])
    limits = [exact.sum(0) == 1, exact.sum(1) == 1, cvxpy.abs(difference) <= gap]
    best = cvxpy.Problem(cvxpy.Minimize(-merit.numpy() @ exposure), limits).solve()
    assert uniform - found >= 0.8 * (uniform - best)

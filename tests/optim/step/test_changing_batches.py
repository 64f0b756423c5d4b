"""Groups, classes and names may come and go at any step."""

import copy

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.nn.functional import cross_entropy

from tests.helpers import both_weights, build, take_step
from torchcsa import CSAOptimizer
from torchcsa import constraints as C

STEPS, ROWS, CLASSES = 24, 96, 3


def losses(z, y):
    return cross_entropy(z, y, reduction="none")


# Each limit is violated at the start, so that the probes begin at once. A constraint that takes no
# groups counts only the rows of group 1, which may be absent.
LIMITS = {
    "at_least": lambda z, y, g: C.at_least(z, 1.0, where=g == 1),
    "at_most": lambda z, y, g: C.at_most(losses(z, y), 0.2, where=g == 1),
    "chance": lambda z, y, g: C.chance(z[:, 0] + 1, 0.05, where=g == 1),
    "churn": lambda z, y, g: C.churn(z, y, 0.05, classes=[0, 2]),
    "cvar": lambda z, y, g: C.cvar(losses(z, y), 0.3, tail=0.2, where=g == 1),
    "demographic_parity": lambda z, y, g: C.demographic_parity(z, g, gap=0.01),
    "equal_opportunity": lambda z, y, g: C.equal_opportunity(z[:, 0], y == 0, g, gap=0.01),
    "equal_to": lambda z, y, g: C.equal_to(z, 1.0, where=g == 1),
    "equalized_odds": lambda z, y, g: C.equalized_odds(z, y, g, gap=0.01),
    "error_rate": lambda z, y, g: C.error_rate(z, y, 0.05, classes=[0, 1, 2]),
    "false_negative_rate": lambda z, y, g: C.false_negative_rate(z, y, 0.05),
    "false_positive_rate": lambda z, y, g: C.false_positive_rate(z, y, 0.01),
    "group_loss": lambda z, y, g: C.group_loss(losses(z, y), g, at_most=0.2),
    "kl_divergence": lambda z, y, g: C.kl_divergence(z, 2 * z.detach() + 1, 1e-4, where=g == 1),
    "mean_gap": lambda z, y, g: C.mean_gap(z[:, 0], g, gap=0.01),
    "positive_rate": lambda z, y, g: C.positive_rate(z, at_most=0.2, where=g == 1),
    "precision": lambda z, y, g: C.precision(z, y, 0.95),
    "ratio": lambda z, y, g: C.ratio(z[:, 0], z[:, 1].sigmoid(), at_least=2.0, groups=g),
    "recall": lambda z, y, g: C.recall(z, y, 0.95),
    "within": lambda z, y, g: C.within(z, 1.0, 2.0, where=g == 1),
}
RULES = ["csa tracked", "csa soft", "csa sampled", "cspa tracked"]


def test_every_ready_made_constraint_is_covered():
    assert LIMITS.keys() == set(C.__all__) - {"Constraint"}


def draw_batches(seed, most_groups):
    """For each step: the rows, from some of the groups and classes so far, and the names."""
    generator = torch.Generator().manual_seed(seed)

    def rand(*shape):
        return torch.rand(shape, generator=generator, dtype=torch.float64)

    def some_of(first_steps, step):
        present = ((first_steps <= step) & (rand(len(first_steps)) < 0.8)).nonzero().flatten()
        return present if len(present) else torch.zeros(1, dtype=torch.long)

    firsts = [(STEPS + 8) * rand(count) - 8 for count in (most_groups, CLASSES, 2)]
    for step in range(STEPS):
        groups, classes, names = (some_of(first, step) for first in firsts)
        g, y = (pool[(rand(ROWS) * len(pool)).long()] for pool in (groups, classes))
        x = rand(ROWS, 4) + torch.stack([g % 2, g % 3, y, y * y], 1)
        yield x, y, g, [("first", "second")[name] for name in names] if rand(1) < 0.9 else []


def check_a_run(limit, rule, seed, most_groups, parts, as_functions, saved_at):
    def make():
        torch.manual_seed(seed)
        layers = torch.nn.Linear(4, 6), torch.nn.Tanh(), torch.nn.Linear(6, CLASSES)
        model = torch.nn.Sequential(*layers).double()
        return model, build(*rule.split(), model)

    def step(model, opt, x, y, g, names):
        opt.zero_grad()
        for rows in g.argsort().chunk(parts):

            def measure(rows=rows):
                return LIMITS[limit](model(x[rows]), y[rows], g[rows])

            limits = {name: measure if as_functions else measure() for name in names}
            (opt.select(cross_entropy(model(x[rows]), y[rows]), limits) / parts).backward()
        opt.step()

    unbroken, resumed, names = make(), make(), set()
    for number, batch in enumerate(draw_batches(seed, most_groups)):
        if number == saved_at:
            for old, new in zip(unbroken, resumed, strict=True):
                new.load_state_dict(copy.deepcopy(old.state_dict()))
        for run in (unbroken, resumed)[: 1 + (number >= saved_at)]:
            step(*run, *batch)
        names.update(batch[-1])
    report = unbroken[1].report()
    assert (report.steps, report.skipped, set(report.constraints)) == (STEPS, 0, names)
    assert torch.equal(both_weights(*unbroken), both_weights(*resumed))
    assert both_weights(*unbroken).isfinite().all()


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("limit", LIMITS)
@pytest.mark.slow
@settings(max_examples=8)
@given(
    seed=st.integers(0, 2**16),
    # More than 8 entries share a probe, and more than 32 groups are compared with a centre.
    most_groups=st.sampled_from([3, 6, 12, 45]),
    parts=st.sampled_from([1, 2]),
    as_functions=st.booleans(),
    saved_at=st.integers(STEPS // 2, STEPS - 1),
)
def test_training_goes_on_and_resumes_exactly(
    limit, rule, seed, most_groups, parts, as_functions, saved_at
):
    parts = 1 if "sampled" in rule else parts
    check_a_run(limit, rule, seed, most_groups, parts, as_functions, saved_at)


@pytest.mark.parametrize("rule", ["tracked", "soft"])
def test_a_group_may_first_appear_on_any_step_of_a_probe(rule):
    for first_step in range(1, 8):
        model = torch.nn.Linear(4, 1)
        opt = CSAOptimizer(torch.optim.Adam(model.parameters(), lr=1e-2), switch=rule)
        for step in range(8):
            x, groups = torch.randn(64, 4), torch.arange(64) % (2 + (step == first_step))
            errors = (model(x)[:, 0] - x.sum(1)).square()
            take_step(opt, errors.mean(), C.group_loss(errors, groups, at_most=0.5))
        assert list(opt.report().constraints["group_loss"].groups) == ["0", "1", "2"]


def test_the_classes_of_one_name_may_not_change():
    model = torch.nn.Linear(4, CLASSES)
    opt, x, y = CSAOptimizer(model.parameters(), 0.1), torch.randn(30, 4), torch.arange(30) % 3
    take_step(opt, cross_entropy(model(x), y), C.recall(model(x), y, 0.9, classes=[1]))
    with pytest.raises(ValueError, match="class 2.*class 1.*name of its own"):
        opt.select(cross_entropy(model(x), y), C.recall(model(x), y, 0.9, classes=[2]))

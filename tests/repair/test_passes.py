"""How many passes a repair takes, and that its failures can be acted on."""

import copy
import random
import re

import pytest
import torch
from fairlearn.metrics import demographic_parity_difference
from torch import nn

import torchcsa
from benchmarks.repairs.cases import sized
from benchmarks.repairs.generated import generated
from tests.helpers import build, flat, loss_of, network, people, problem, train
from tests.repair.test_objective import ROWS, X, Y, unconstrained
from torchcsa import NoFeasibleIterateError
from torchcsa import constraints as C

pytestmark = pytest.mark.filterwarnings("ignore:The repair")


class Counted:
    def __init__(self, function):
        self.function, self.calls = function, 0

    def __call__(self):
        self.calls += 1
        return self.function()


@pytest.mark.parametrize("with_loss", [False, True])
def test_a_run_that_misses_its_limits_by_a_little_takes_few_passes(with_loss):
    model = network(torch.float64)
    opt = build("csa", "soft", model)
    train(model, opt, range(200))
    opt.eval()
    loss, parity = problem(model, ROWS, 0.0)
    recall = 1 - C.recall(model(X), Y, 1.0).value.item()

    def evaluate():
        loss, tighter = problem(model, ROWS, parity.value.max().item() - 0.005)
        limits = {"parity": tighter, "recall": C.recall(model(X), Y, recall + 0.003)}
        return (loss, limits) if with_loss else limits

    assert torchcsa.make_feasible(model, counted := Counted(evaluate)).holds
    assert counted.calls <= (36 if with_loss else 24)
    assert problem(model, ROWS)[0] <= 1.02 * loss


def passes_of(name):
    model, sides, _ = sized(name, 0, None)
    assert torchcsa.make_feasible(model, counted := Counted(lambda: sides()[1])).holds
    return counted.calls


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["segments", "rows"])
def test_the_passes_do_not_depend_on_the_units_and_hardly_on_the_size(kind):
    few = passes_of(f"10 {kind}, 10,000 rows")
    for unit in ("1e-06", "1e+06"):
        assert passes_of(f"10 {kind}, 10,000 rows, in units of {unit}") == few
    assert passes_of(f"1,000 {kind}, 10,000 rows") <= 2 * few
    assert passes_of(f"10 {kind}, 100,000 rows") <= 2 * few


@pytest.mark.parametrize("scale", [1e-3, 1.0, 1e3])
def test_a_rate_takes_few_passes_whatever_the_scale_of_its_scores(scale):
    model = unconstrained()
    counted = Counted(lambda: C.positive_rate(scale * model(X), 0.45))
    report = torchcsa.make_feasible(model, counted)
    assert 0.445 <= report.constraints["positive_rate"].quantity <= 0.45 and counted.calls <= 8


def test_an_ill_conditioned_limit_is_reached():
    """Steepest descent would need thousands of steps."""
    scales, model = torch.logspace(0, 2, 4).double(), nn.ParameterList([torch.ones(4).double()])
    assert torchcsa.make_feasible(model, lambda: (scales * model[0]).square().sum() - 0.05).holds


@pytest.mark.slow
def test_nine_in_ten_hard_feasible_problems_are_solved_and_no_failure_changes_a_weight():
    solved = 0
    for seed in range(1000, 1030):
        model, sides = generated(seed)
        before = flat(model)
        try:
            torchcsa.make_feasible(model, lambda sides=sides: sides()[1])
        except NoFeasibleIterateError:
            assert torch.equal(flat(model), before)
            continue
        solved += 1
        assert all(c.value.nan_to_num(-1).max() <= 1e-3 * c.equality for c in sides()[1].values())
    assert solved >= 27


IMPOSSIBLE = {
    "two rates": (
        {"recall": 0.99, "alarms": 0.01},
        lambda z, recall, alarms: {
            "recall": C.recall(z, Y, recall),
            "alarms": C.false_positive_rate(z, Y, alarms),
        },
    ),
    "errors": ({"errors": 0.01}, lambda z, errors: {"errors": C.error_rate(z, Y, errors)}),
    "a loss in small units": (
        {"loss": 1e-7},
        lambda z, loss: {"loss": C.at_most(1e-5 * loss_of(z, Y), loss)},
    ),
    "a ratio and errors": (
        {"ratio": 0.95, "errors": 0.11},
        lambda z, ratio, errors: {
            "ratio": C.demographic_parity(z, ROWS[2], ratio=ratio),
            "errors": C.error_rate(z, Y, errors),
        },
    ),
    "a tail": (
        {"tail": 0.2},
        lambda z, tail: {"tail": C.cvar(z.flatten() * (1 - 2 * Y) + 1, tail)},
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"margin": 1e-8}, {"confidence": 0.9}], ids=str)
@pytest.mark.parametrize("name", IMPOSSIBLE)
def test_an_impossible_limit_fails_soon_and_the_suggested_limits_succeed(name, options):
    asked, limits = IMPOSSIBLE[name]
    if "confidence" in options and name == "a loss in small units":
        options = {}
    model = unconstrained()
    before, counted = flat(model), Counted(lambda: limits(model(X), **asked))
    with pytest.raises(NoFeasibleIterateError) as caught:
        torchcsa.make_feasible(model, counted, **options)
    assert counted.calls <= 60 and torch.equal(flat(model), before)

    advice = re.findall(r"'(\w+)' was .* loosen it to about ([\d.e+-]*\d)", str(caught.value))
    loosened = asked | {key: float(number) for key, number in advice}
    assert torchcsa.make_feasible(model, lambda: limits(model(X), **loosened), **options).holds
    if name != "a tail":
        # Half of the labels are positive, so a constant classifier would be right on half.
        assert ((model(X).flatten() > 0) == Y).double().mean() > 0.7


def test_parity_is_met_without_a_constant_classifier_where_the_shortest_move_gives_one():
    x, _, group = people(2000)
    model = nn.Linear(2, 1)
    # The bias moves the scores ten times as fast as the weights do.
    features, start = (
        x[:, :2] / 10,
        {"weight": torch.tensor([[5.0, 10]]), "bias": -torch.ones(1)},
    )
    model.load_state_dict(start)
    torchcsa.make_feasible(model, lambda: C.demographic_parity(model(features), group, 0.02))
    decisions = model(features).flatten() > 0
    assert demographic_parity_difference(decisions, decisions, sensitive_features=group) <= 0.02
    assert decisions.float().mean() > 0.1


def test_a_cap_that_only_a_constant_meets_is_an_error_unless_every_row_counts():
    shift, scores = nn.ParameterList([torch.zeros(())]), torch.linspace(-1, 1, 100)
    labels = (scores > 0) & (scores < 1)
    with pytest.raises(NoFeasibleIterateError, match="constant classifier"):
        torchcsa.make_feasible(shift, lambda: C.false_positive_rate(scores + shift[0], labels, 0.0))
    assert shift[0] == 0
    assert torchcsa.make_feasible(shift, lambda: C.positive_rate(scores + shift[0], 0.0)).holds


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_forty_groups_of_twenty_rows_are_repaired_or_called_too_few(seed):
    (x, _, _), group, model = people(800, seed), torch.arange(800) % 40, unconstrained().float()
    try:
        torchcsa.make_feasible(model, lambda: C.demographic_parity(model(x), group, 0.1))
    except NoFeasibleIterateError as error:
        assert "20 rows are too few" in str(error)
    else:
        decisions = model(x).flatten() > 0
        assert demographic_parity_difference(decisions, decisions, sensitive_features=group) <= 0.1
        assert 0.04 < decisions.float().mean() < 0.96


@pytest.mark.parametrize("is_separate", [False, True])
def test_the_loss_of_a_model_that_samples_is_reported_on_a_draw_that_was_not_fitted(is_separate):
    """A descent can fit the noise of one draw. The loss's expectation is mean(w²) + 1."""
    model = nn.ParameterList([torch.zeros(20_000), torch.zeros(())])

    def loss():
        return (model[0] + torch.randn(20_000)).square().mean() + model[1].square()

    report = torchcsa.make_feasible(
        model,
        lambda: 1 - model[1] if is_separate else (loss(), 1 - model[1]),
        objective=loss if is_separate else None,
    )
    expected = (model[0].square().mean() + 1 + model[1].square()).item()
    assert report.objective == pytest.approx(expected, abs=0.05) and expected < 2.05
    assert report.objective_before_repair == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize(
    "limit",
    [lambda z, y: C.recall(z, y, 0.9), lambda z, y: C.at_most(z, -0.5)],
    ids=["rate", "mean"],
)
def test_confidence_refuses_rows_whose_order_changes_and_accepts_a_seeded_shuffle(limit):
    model, order = unconstrained(), list(range(len(X)))
    before, plain = flat(model), copy.deepcopy(model)

    def shuffled():
        random.shuffle(order)
        return limit(model(X[order]), Y[order])

    with pytest.raises(ValueError, match="another order.*shuffling off"):
        torchcsa.make_feasible(model, shuffled, confidence=0.95)
    assert torch.equal(flat(model), before)
    assert torchcsa.make_feasible(model, shuffled).holds

    def seeded():
        rows = torch.randperm(len(X))
        return limit(plain(X[rows]), Y[rows])

    assert torchcsa.make_feasible(plain, seeded, confidence=0.95).holds

import cvxpy
import numpy as np
import pytest
import torch
from fairlearn.metrics import demographic_parity_difference
from torch import nn

import torchcsa
from tests.helpers import (
    both_weights,
    build,
    flat,
    loss_of,
    network,
    output,
    people,
    same,
    scalar,
    snapshot,
    take_step,
    train,
)
from torchcsa import CSAOptimizer, NoFeasibleIterateError, fresh_batchnorm
from torchcsa import constraints as C
from torchcsa.domains import Box, Simplex


def trained(kind="csa", dtype=torch.float32, device="cpu"):
    model = network(dtype, device)
    train(model, build(kind, "tracked", model), range(150))
    # A new optimizer has seen no constraint, so that each test may repair its own.
    return model, build(kind, "tracked", model)


@pytest.mark.parametrize("units", [[1, 1, 1], [1e-4, 1, 1e4]])
@pytest.mark.parametrize("domain", [None, Box(0, 0.4), Simplex()])
def test_the_move_is_about_the_shortest(domain, units):
    start, matrix = np.array([0.4, 0.3, 0.2, 0.1, 0.0]), np.triu(np.ones((5, 3)))
    limits = np.array([0.25, 0.45, 0.8])
    z = cvxpy.Variable(5)
    inside = {Box: [z >= 0, z <= 0.4], Simplex: [z >= 0, cvxpy.sum(z) == 1]}.get(type(domain), [])
    shortest = cvxpy.Problem(cvxpy.Minimize(cvxpy.norm(z - start)), [z @ matrix <= limits, *inside])
    x = scalar(start)
    opt = CSAOptimizer([{"params": [x], "domain": domain}], lr=0.1)
    opt.make_feasible(
        lambda: (x @ torch.tensor(matrix) - torch.tensor(limits)) * torch.tensor(units)
    )
    found = x.detach().clone()
    opt.train()
    assert (found.numpy() @ matrix <= limits).all() and (domain is None or domain.contains(found))
    assert np.linalg.norm(found.numpy() - start) <= 1.05 * shortest.solve()
    assert x.tolist() == pytest.approx(start)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.slow
def test_several_hard_rates_at_once(kind, dtype, device):
    model, opt = trained(kind, dtype, device)
    x, y, group = people(2000, 999, groups=3, dtype=dtype, device=device)
    iterate, gradient = flat(model), model[0].weight.grad

    def evaluate():
        z = model(x)
        return {
            "parity": C.demographic_parity(z, group, 0.05),
            "fp": C.false_positive_rate(z, y, 0.15),
        }

    opt.make_feasible(evaluate)
    opt.train()
    assert torch.equal(flat(model), iterate) and model[0].weight.grad is gradient
    with opt.solution():
        predicted = (model(x) > 0).flatten().cpu()
        assert loss_of(model(x), y) < 0.69
    assert (
        demographic_parity_difference(predicted, predicted, sensitive_features=group.cpu()) <= 0.05
    )
    assert predicted[y.cpu() == 0].double().mean() <= 0.15


def test_a_feasible_output_does_not_move():
    model, opt = trained()
    before = both_weights(model, opt)
    opt.make_feasible(lambda: C.positive_rate(model(people(99)[0]), 0.99))
    assert torch.equal(both_weights(model, opt), before)


def test_batches_give_what_the_whole_data_gives():
    x, y, group = people(1000, 999, groups=3, dtype=torch.float64)
    results = []
    for size in (1000, 300):
        model, opt = trained(dtype=torch.float64)

        def evaluate(model=model, size=size):
            for rows in group.argsort().split(size):
                z = model(x[rows])
                limits = {"parity": C.demographic_parity(z, group[rows], 0.08)}
                yield {**limits, "risk": C.cvar(z, 2.0, 0.1), "mean": z.mean() + 0.3}, len(rows)

        opt.make_feasible(evaluate)
        results.append(both_weights(model, opt))
    torch.testing.assert_close(*results, atol=1e-6, rtol=0)
    assert (results[0] != both_weights(*trained(dtype=torch.float64))).any()


def test_more_violated_entries_than_gradients_held():
    x = scalar([1.0] * 500)
    opt, limits = CSAOptimizer([x], 0.1), torch.rand(500).double()
    opt.make_feasible(lambda: x - limits, margin=0.01)
    assert (output(opt, x) <= limits - 0.01).all() and (output(opt, x) > limits - 0.05).all()


@pytest.mark.parametrize(
    ("error", "message", "limits"),
    [
        (NoFeasibleIterateError, r"'odd' was 0.5", lambda z: {"odd": z.mean() ** 2 + 0.5}),
        (NoFeasibleIterateError, "'[ab]'", lambda z: {"a": z.mean() + 1, "b": 1 - z.mean()}),
        (NoFeasibleIterateError, "no finite value", lambda z: z.mean() * torch.nan),
        (ValueError, "surrogate", lambda z: (z > 0).float().mean()),
    ],
)
@pytest.mark.slow
def test_a_failure_leaves_everything_as_it_was(error, message, limits):
    model, opt = trained()
    before, x = snapshot(opt), people(99)[0]
    with pytest.raises(error, match=message):
        opt.make_feasible(lambda: limits(model(x)))
    assert same(snapshot(opt), before)


def test_after_a_repair_the_solution_is_not_refused(switch):
    x = scalar(5.0)
    opt = CSAOptimizer([x], 1e-3, switch=switch)
    take_step(opt, -x, x - 1)
    with pytest.raises(NoFeasibleIterateError):
        output(opt, x)
    opt.make_feasible(lambda: x - 1)
    opt.train()
    assert 0.99 < output(opt, x) <= 1


@pytest.mark.parametrize("unseen_rows", [None, 400])
@pytest.mark.slow
def test_the_margin_holds_on_unseen_data_about_as_often_as_asked(unseen_rows):
    def limit(threshold, rows):
        return C.positive_rate(rows - threshold, 0.1)

    held = 0
    for _ in range(60):
        threshold, rows = scalar(), torch.randn(400)
        opt = CSAOptimizer([threshold], 0.1)
        opt.make_feasible(lambda: limit(threshold, rows), confidence=0.9, unseen_rows=unseen_rows)  # noqa: B023
        held += bool(limit(output(opt, threshold), torch.randn(unseen_rows or 99_999)).value <= 0)
    assert 49 <= held < 60
    with pytest.raises(ValueError, match="plain value"):
        opt.make_feasible(lambda: threshold * 1, confidence=0.9)


@pytest.mark.filterwarnings("ignore:constraint")
def test_batchnorm_gets_the_solutions_statistics_and_gives_its_own_back(device):
    layers = nn.Conv2d(1, 4, 3), nn.BatchNorm2d(4), nn.ReLU(), nn.Flatten(), nn.Linear(64, 1)
    model = nn.Sequential(*layers).to(device)
    images = 1 + torch.randn(256, 1, 6, 6, device=device)
    labels = (images.mean((1, 2, 3)) > 1).float()
    opt = CSAOptimizer(torch.optim.Adam(model.parameters(), 0.05))
    for rows in torch.randint(256, (200, 32)):
        z = model(images[rows])
        take_step(opt, loss_of(z, labels[rows]), C.positive_rate(z, 0.3))
    before = [buffer.clone() for buffer in model.buffers()]

    with opt.solution(), fresh_batchnorm(model, [(part, None) for part in images.split(64)]):
        torch.testing.assert_close(model[1].running_mean, model[0](images).mean((0, 2, 3)))
        assert not torch.allclose(model[1].running_mean, before[0], atol=1e-3)
        opt.make_feasible(lambda: C.positive_rate(model(images), 0.2))
        assert 0.19 < (model(images) > 0).float().mean() <= 0.2
    with pytest.raises(ValueError, match="empty"), fresh_batchnorm(model, []):
        pass
    assert same(list(model.buffers()), before) and model.training and model[1].momentum == 0.1


@pytest.mark.parametrize(
    "limit",
    [
        lambda z, rare: C.demographic_parity(z, rare, gap=0.1),
        lambda z, rare: C.positive_rate(z, 0.1, where=rare),
        lambda z, rare: C.positive_rate(z, at_least=0.9, where=rare),
        lambda z, rare: C.positive_rate(z, 0.7, at_least=0.3, where=rare),
        lambda z, rare: C.recall(z, rare, 0.9),
        lambda z, rare: C.recall(torch.cat([-z, 0 * z, z], 1), 2 * rare, 0.9, classes=[2]),
    ],
)
@pytest.mark.filterwarnings("ignore")
def test_a_margin_that_no_model_could_leave_is_refused_at_once(limit):
    model, opt, *_ = trained()
    x, calls = people(2000)[0], []

    def evaluate(rare_rows):
        calls.append(rare_rows)
        return limit(model(x), torch.arange(len(x)) < rare_rows)

    before = both_weights(model, opt)
    with pytest.raises(NoFeasibleIterateError, match="too few rows") as caught:
        opt.make_feasible(lambda: evaluate(10), confidence=0.95)
    assert len(calls) <= 3 and torch.equal(both_weights(model, opt), before)
    given = opt.verify(lambda: evaluate(10)).constraints
    ((name, refused),) = caught.value.report.constraints.items()
    assert refused.quantity == given[name].quantity
    opt.make_feasible(lambda: evaluate(200), confidence=0.95)
    with opt.solution():
        assert evaluate(200).value.max() < -0.02


def test_a_caps_margin_is_the_sampling_error_of_a_rate_at_the_cap():
    threshold, rows = scalar(), torch.linspace(-1, 1, 1000)
    opt = CSAOptimizer([threshold], 0.1)
    opt.make_feasible(lambda: C.positive_rate(rows - threshold, 0.03), confidence=0.95)
    # 30 − 1.645·√(1000·0.03·0.97) = 21.1 rows. The observed rate's own error would allow 22.
    assert (rows > output(opt, threshold)).sum() == 21


def test_a_limit_that_only_a_constant_classifier_meets_is_an_error():
    x, groups = torch.linspace(-1, 1, 200), torch.arange(200) >= 150
    bias = torch.tensor(-0.6, requires_grad=True)
    opt = CSAOptimizer([bias], lr=0.01)
    with pytest.raises(NoFeasibleIterateError, match="same answer"):
        opt.make_feasible(lambda: C.demographic_parity(x + bias, groups, 0.03))


@pytest.mark.parametrize(
    ("limit", "room"),
    [
        (lambda z: C.equal_to(z, 0.3, tolerance=0.05), 0.05),
        (lambda z: C.positive_rate(z, 0.6, at_least=0.4), 0.1),
        (lambda z: C.positive_rate(z, 0.1), 0.1),
        (lambda z: C.positive_rate(z, at_least=0.8), 0.2),
        (lambda z: C.demographic_parity(z, torch.arange(len(z)) % 2, ratio=0.8), 0.2),
        (lambda z: C.demographic_parity(z + 9, torch.arange(len(z)) % 40, ratio=0.8), 0.2),
    ],
)
@pytest.mark.filterwarnings("ignore")
def test_a_fixed_margin_is_refused_only_if_the_limit_has_no_room_for_it(limit, room):
    model, x = network(), people(800)[0]
    with pytest.raises(NoFeasibleIterateError, match=f"leaves room for {room}. Lower the margin"):
        torchcsa.make_feasible(model, lambda: limit(model(x)), margin=1.1 * room)
    torchcsa.make_feasible(model, lambda: limit(model(x)), margin=0.8 * room)
    assert limit(model(x)).value.max() <= -0.8 * room + 1e-6


def test_a_precision_is_not_refused_for_the_few_rows_that_the_model_now_predicts():
    """Only five rows are predicted positive, but a lower threshold would give a thousand."""
    x, model = torch.linspace(-1, 1, 2000).unsqueeze(1), nn.Linear(1, 1)
    model.load_state_dict({"weight": torch.ones(1, 1), "bias": torch.tensor([-0.995])})

    def evaluate():
        return {
            "precision": C.precision(model(x), x > 0, 0.9),
            "recall": C.recall(model(x), x > 0, 0.1),
        }

    assert torchcsa.make_feasible(model, evaluate, confidence=0.95).holds


@pytest.mark.parametrize("rate", [0.01, 0.03, 0.1])
def test_the_manuals_number_of_rows_is_about_what_a_perfect_model_needs(rate):
    model = nn.Linear(3, 1)

    def repair(rows):
        x, y = torch.zeros(round(rows), 3), torch.ones(round(rows))
        return torchcsa.make_feasible(
            model, lambda: C.recall(model(x) + 9, y, 1 - rate), confidence=0.95
        )

    assert repair(5 / rate).holds
    with pytest.raises(NoFeasibleIterateError, match="too few rows"):
        repair(2.5 / rate)

import pytest
import torch
from sklearn import metrics

from tests.helpers import loss_of
from torchcsa import objectives


def test_values_are_the_true_quantities():
    y = torch.arange(200) % 2
    z, weights, groups = torch.randn(200) + y, torch.rand(200), torch.arange(200) % 3
    accuracy = metrics.accuracy_score(y, z > 0, sample_weight=weights)
    assert objectives.error_rate(z, y, weights=weights).item() == pytest.approx(1 - accuracy)
    many = torch.randn(200, 3)
    wrong = 1 - metrics.accuracy_score(groups, many.argmax(1))
    assert objectives.error_rate(many, groups).item() == pytest.approx(wrong)
    worst = max(z[groups == group].mean() for group in (0, 2))
    assert objectives.worst_group_loss(z, groups, where=groups != 1).item() == pytest.approx(worst)


def test_a_batch_without_the_rows_gives_zero_and_a_finite_gradient():
    z, y = torch.randn(8, requires_grad=True), torch.ones(8)
    value = objectives.error_rate(z, y, where=y == 0)
    assert value == 0 and not torch.autograd.grad(value, z)[0].any()


def test_error_ignores_outliers_that_mislead_cross_entropy():
    x = torch.cat([torch.randn(950), torch.full((50,), 8.0)]).unsqueeze(1)
    y, errors = ((x > 0.5) & (x < 7)).flatten().float(), []
    for objective in (loss_of, objectives.error_rate):
        model = torch.nn.Linear(1, 1)
        torch.nn.init.ones_(model.weight)
        adam = torch.optim.Adam(model.parameters(), 0.1)
        for _ in range(200):
            adam.zero_grad()
            objective(model(x), y).backward()
            adam.step()
        errors.append(((model(x).flatten() > 0) != y).float().mean())
    assert errors[1] < 0.08 and errors[0] > 0.2


def test_a_surrogate_gives_the_gradient_and_leaves_the_value():
    z, y = torch.randn(50, requires_grad=True), torch.arange(50) % 2
    value = objectives.error_rate(z, y, surrogate=torch.exp)
    assert value == objectives.error_rate(z, y)
    exponential_loss = (z * (1 - 2 * y)).exp().mean()
    torch.testing.assert_close(*(torch.autograd.grad(v, z) for v in (value, exponential_loss)))


def test_an_unknown_keyword_is_named():
    with pytest.raises(TypeError, match="'weight'"):
        objectives.error_rate(torch.ones(2), [0, 1], weight=[1, 2])

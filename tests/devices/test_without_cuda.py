"""Nothing needs float64, on a pretend device that has none."""

import pytest
import torch

import torchcsa
from tests.devices.pretend import DEVICE, Pretending
from tests.devices.test_pretend_device import LIMITS, SETS, fused
from tests.helpers import both_weights, build, loss_of, network, people, take_step, train
from torchcsa import CSAOptimizer, domains
from torchcsa import constraints as C
from torchcsa.applications import MetricSVM, cvar_portfolio, saa_portfolio

pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.fixture(autouse=True)
def mps():
    with Pretending(like="mps") as mode:
        yield mode


def assert_same_as_on_the_cpu(compute):
    found = compute(DEVICE)
    assert found.device == DEVICE
    torch.testing.assert_close(found.detach().cpu(), compute("cpu").detach())


@pytest.mark.parametrize(
    "make",
    [
        lambda x: x.double(),
        lambda x: x.sum(dtype=torch.float64),
        lambda x: x.to("cpu", torch.float64),
        lambda x: x.to(torch.complex128),
        lambda x: torch.ones(2, dtype=torch.float64).to(x.device),
    ],
)
def test_the_device_refuses_float64(make):
    with pytest.raises(TypeError, match="no float64"):
        make(torch.ones(2, device=DEVICE))


@pytest.mark.parametrize("name", LIMITS)
@pytest.mark.slow
def test_each_constraint_trains(name):
    def trained(device):
        model = network(device=device)
        opt = build("csa", "soft", model, lambda params: torch.optim.SGD(params, 0.1))
        for k in range(4):
            x, y, group = people(64, k, 3, device=device)
            take_step(opt, loss_of(model(x), y), LIMITS[name](model(x), y, group))
        return both_weights(model, opt)

    assert_same_as_on_the_cpu(trained)


def test_groups_may_be_floats_on_the_device():
    def gap(device):
        x, y, group = people(64, device=device)
        return C.demographic_parity(x[:, 0], [group.float(), ["a", "b"] * 32, y], 0.1).value

    assert_same_as_on_the_cpu(gap)


class ZeroSum(domains.Domain):
    def project(self, x):
        return x.detach() - x.detach().mean()


@pytest.mark.parametrize("domain", [*SETS, ZeroSum()], ids=lambda domain: type(domain).__name__)
def test_each_domain_projects_and_trains(domain):
    start = torch.randn(4, 4)

    def trained(device):
        x = start.to(device, copy=True).requires_grad_()
        opt = CSAOptimizer([{"params": [x], "domain": domain}], 0.05)
        for _ in range(5):
            take_step(opt, -x.trace(), x[0, 0] - 0.1)
        assert domain.contains(x) and not domain.contains(start.to(device))
        return x

    assert_same_as_on_the_cpu(trained)


@pytest.mark.parametrize("make", [lambda high: domains.Box(high=high), domains.Simplex])
def test_a_bound_may_be_on_the_device(make):
    def projected(device):
        caps, x = torch.full((3,), 0.5, device=device), torch.arange(3.0, device=device)
        return make(caps).project(x)

    assert_same_as_on_the_cpu(projected)


@pytest.mark.parametrize("solve", [cvar_portfolio, saa_portfolio])
def test_a_portfolio_takes_a_table_on_the_device(solve):
    returns = 0.02 * torch.randn(100, 4)
    assert solve(returns.to(DEVICE), 0.04).cvar == solve(returns, 0.04).cvar


def test_the_metric_svm_trains():
    rows = torch.randn(3, 8, 4)

    def scores(device):
        model, (x, first, second) = MetricSVM(4, 2.0, 0.1).to(device), rows.to(device)
        opt = model.optimizer(0.1)
        for _ in range(6):
            model.partial_fit(opt, (x, x[:, 0] > 0), (first, second, first[:, 0].abs()))
        return model(x)

    assert_same_as_on_the_cpu(scores)


@pytest.mark.slow
def test_finish_and_certify():
    model, (x, y, group) = network(device=DEVICE), people(600, device=DEVICE)
    opt = build("csa", "tracked", model, lambda params: torch.optim.SGD(params, 0.1))
    train(model, opt, range(10))

    def evaluate():
        return C.demographic_parity(model(x), group, 0.2)

    report = opt.finish(model, evaluate, objective=lambda: loss_of(model(x), y), confidence=0.8)
    assert report.holds and torchcsa.certify(evaluate()).upper < 0.2


@pytest.mark.slow
def test_fused_adam_trains_as_on_the_cpu():
    def trained(device):
        model = network(device=device)
        train(model, opt := build("csa", "tracked", model, fused), range(12))
        assert opt.report().skipped == 0
        return both_weights(model, opt)

    assert_same_as_on_the_cpu(trained)

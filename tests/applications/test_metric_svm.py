from unittest import mock

import numpy as np
import pytest
import torch
from scipy.linalg import sqrtm

from torchcsa.applications import MetricSVM
from torchcsa.domains import PSDTraceBall


def stream(rows, device="cpu"):
    """The true metric sees only the first two of six features."""
    first, second = torch.randn(2, rows, 6, device=device)
    distances = (first - second)[:, :2].square().sum(1)
    return (first, first[:, 0] > first[:, 1]), (first, second, distances)


def test_scores_use_the_square_root_of_a_singular_metric():
    svm, factor = MetricSVM(4, 99.0, 1.0).double(), torch.randn(4, 2).double()
    assert svm(torch.ones(4).double()) == 0
    with torch.no_grad():
        svm.metric.copy_(factor @ factor.T)
        svm.weight.normal_()
    inputs = torch.randn(5, 4).double()
    root = torch.tensor(sqrtm(svm.metric.detach().numpy() + 1e-14 * np.eye(4)).real)
    torch.testing.assert_close(svm(inputs), inputs @ root @ svm.weight[0], atol=1e-5, rtol=0)
    svm.loss(inputs, torch.ones(5)).backward()
    assert svm.weight.grad.isfinite().all() and svm.metric.grad is None


@pytest.mark.slow
def test_it_learns_both_online_with_at_most_one_decomposition_per_metric_step(switch, device):
    svm = MetricSVM(6, max_trace=3.0, level=0.3).to(device)
    opt = svm.optimizer(lr=0.1, metric_lr=0.005, switch=switch)
    svm(stream(1, device)[0][0])
    metric_steps = 0
    with mock.patch("torch.linalg.eigh", wraps=torch.linalg.eigh) as eigh:
        for _ in range(700):
            before = svm.metric.detach().clone()
            svm.partial_fit(opt, *stream(64, device))
            metric_steps += not torch.equal(before, svm.metric)
            assert eigh.call_count <= metric_steps
    assert 0 < eigh.call_count < metric_steps < 600
    (inputs, labels), pairs = stream(5000, device)
    with opt.solution():
        assert PSDTraceBall(3.0).contains(svm.metric) and svm.constraint(*pairs).value < 0.05
        assert ((svm(inputs) > 0) == labels).float().mean() > 0.97


def test_labels_1_and_2_are_not_taken_for_one_class():
    svm, ((inputs, labels), _) = MetricSVM(6, 3.0, 0.3), stream(40)
    with pytest.raises(ValueError, match="labels"):
        svm.loss(inputs, labels + 1)


def test_bad_shapes():
    svm, ((inputs, labels), (first, second, distances)) = MetricSVM(6, 3.0, 0.3), stream(4)
    with pytest.raises(ValueError, match="labels has shape"):
        svm.loss(inputs, labels[:, None])
    with pytest.raises(ValueError, match="distances has shape"):
        svm.constraint(first, second, distances[:, None])

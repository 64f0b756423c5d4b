"""Budgets on bits, activity, coverage, compute and load. Most start infeasible."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from benchmarks.fine_tuning.jobs.job import ROWS, Job, Setup, Sides, labelled, signals
from benchmarks.problems.problem import mlp


def _params(*models: nn.Module) -> list[Tensor]:
    return [param for model in models for param in model.parameters()]


def least_distortion() -> Setup:
    x, encoder, decoder = signals(), mlp(16, 24, 12), mlp(6, 24, 16)

    def sides(rows: Tensor) -> Sides:
        mean, log_variance = encoder(x[rows]).chunk(2, 1)
        codes = mean + (log_variance / 2).exp() * torch.randn_like(mean)
        rate = (mean * mean + log_variance.exp() - log_variance - 1).sum(1).mean() / 2
        return Sides(F.mse_loss(decoder(codes), x[rows]), rate)

    return _params(encoder, decoder), sides


def least_rate() -> Setup:
    params, other = least_distortion()
    return params, lambda rows: Sides(*other(rows)[1::-1])


def code_bits() -> Setup:
    """Codes are rounded, which uniform noise stands in for, and priced by a Cauchy prior."""
    x, encoder, decoder = signals(), mlp(16, 24, 8), mlp(8, 24, 16)

    def sides(rows: Tensor) -> Sides:
        codes = 8 * encoder(x[rows])
        noisy = codes + torch.rand_like(codes) - 0.5
        bits = (1 + 4 * codes * codes).log().sum(1).mean() / 0.693
        return Sides(F.mse_loss(decoder(noisy / 2), x[rows]), bits)

    return _params(encoder, decoder), sides


def sparse_codes() -> Setup:
    x, encoder, decoder = signals(), nn.Linear(16, 32), nn.Linear(32, 16)

    def sides(rows: Tensor) -> Sides:
        codes = encoder(x[rows]).relu()
        length = (codes * decoder.weight.square().sum(0).sqrt()).sum(1).mean()
        active = (codes > 0).float().sum(1).mean()
        return Sides(F.mse_loss(decoder(codes), x[rows]), active, length)

    return _params(encoder, decoder), sides


def intervals() -> Setup:
    """The narrowest intervals that miss few targets."""
    x, model = torch.randn(ROWS, 4), mlp(4, 24, 2)
    y = x[:, 0].sin() + x[:, 1] / 2 + (0.1 + 0.5 * x[:, 2].sigmoid()) * torch.randn(ROWS)

    def sides(rows: Tensor) -> Sides:
        centre, width = model(x[rows]).unbind(1)
        beyond = (y[rows] - centre).abs() - F.softplus(width)
        return Sides(F.softplus(width).mean(), (beyond > 0).float().mean(), beyond.relu().mean())

    return _params(model), sides


def compute() -> Setup:
    """A gate sends each row to a cheap classifier or a costly one."""
    (x, y), cheap, costly, gate = labelled(), nn.Linear(3, 6), mlp(12, 24, 6), nn.Linear(12, 1)

    def sides(rows: Tensor) -> Sides:
        share = (gate(x[rows]).flatten() + 1).sigmoid()
        low, high = (
            F.cross_entropy(logits, y[rows], reduction="none")
            for logits in (cheap(x[rows][:, :3]), costly(x[rows]))
        )
        return Sides((low + share * (high - low)).mean(), share.mean())

    return _params(cheap, costly, gate), sides


def weight_bits() -> Setup:
    """Each hidden unit learns how many bits its weights get."""
    (x, y), first, second = labelled(), nn.Linear(12, 24), nn.Linear(24, 6)
    odds = nn.Parameter(torch.ones(24, 1))

    def sides(rows: Tensor) -> Sides:
        bits = 8 * (3 * odds).sigmoid()
        size = first.weight.square().mean(1, keepdim=True).sqrt() * 8 * (-0.693 * bits).exp()
        weight = first.weight + size * (torch.rand_like(first.weight) - 0.5)
        logits = second(F.linear(x[rows], weight, first.bias).tanh())
        return Sides(F.cross_entropy(logits, y[rows]), bits.mean())

    return [*_params(first, second), odds], sides


def expert_load() -> Setup:
    """Four experts on three uneven clusters. The fixed weight is on the loads' squares."""
    cluster = torch.multinomial(torch.tensor([0.65, 0.25, 0.1]), ROWS, replacement=True)
    x = 2 * torch.randn(3, 8)[cluster] + torch.randn(ROWS, 8)
    y = (x * torch.randn(3, 8)[cluster]).sum(1) / 4 + 0.5 * torch.randn(ROWS)
    router, experts = nn.Linear(8, 4), nn.Linear(8, 4)

    def sides(rows: Tensor) -> Sides:
        shares = router(x[rows]).softmax(1)
        errors, load = (experts(x[rows]) - y[rows][:, None]).square(), shares.mean(0)
        return Sides((shares * errors).sum(1).mean(), load, penalty=(load * load).sum())

    return _params(router, experts), sides


JOBS = [
    Job("VAE: cap on the rate", least_distortion, 2.5, "Adam", 3e-2, "cosine"),
    Job("VAE: cap on the distortion", least_rate, 0.4, "AdamW", 3e-2, "linear", 1.0),
    Job("Autoencoder: bits of the code", code_bits, 8.0, "Adam", 3e-2, "cosine"),
    Job("Autoencoder: active features", sparse_codes, 6.0, "Adam", 3e-2, "linear"),
    Job("Intervals: share missed", intervals, 0.1, "Adam", 3e-2, "cosine", batch=128),
    Job("Compute: share of costly rows", compute, 0.3, "momentum", 0.05, "cosine", 2.0),
    Job("Quantisation: bits a weight", weight_bits, 3.0, "AdamW", 2e-2, "linear", 1.0),
    Job("Experts: the largest load", expert_load, 0.35, "Adam", 2e-2, "cosine", batch=64),
]

"""REINFORCE on a contextual bandit, within a KL of the starting policy that is only sampled.

The same sampled value is given three gradients. Only the score function's is that of the KL.
"""

import argparse
import copy
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor, nn

from torchcsa import Constraint, CSAOptimizer
from torchcsa.constraints import at_most

LIMIT = 0.3


def sampled_kl(log_chance: Tensor, log_ratio: Tensor, gradient: str) -> Constraint:
    """`log_ratio` is log π(a) − log π₀(a) for actions drawn from π, so its mean is KL(π ‖ π₀)."""
    value = log_ratio.detach().mean() - LIMIT
    if gradient == "k1":
        return Constraint(value, surrogate=log_ratio.mean())
    if gradient == "k3":
        return Constraint(value, surrogate=((-log_ratio).exp() - 1 + log_ratio).mean())
    centred = (log_ratio - log_ratio.mean()).detach()
    return Constraint(value, surrogate=(centred * log_chance).mean())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--logs", type=Path, default=Path("runs/policy"))
    parser.add_argument("--steps", type=int, default=600)
    args = parser.parse_args()

    torch.manual_seed(0)
    contexts = torch.randn(4000, 6)
    rewards = (contexts @ torch.randn(6, 10) / 2).sigmoid()
    start = nn.Sequential(nn.Linear(6, 32), nn.Tanh(), nn.Linear(32, 10))
    before = start(contexts).detach().log_softmax(1)

    def exact(policy: nn.Module) -> tuple[Tensor, Tensor]:
        logs = policy(contexts).log_softmax(1)
        return (logs.exp() * rewards).sum(1).mean(), (logs.exp() * (logs - before)).sum(1)

    figure = Figure(figsize=(7, 3.4), layout="constrained")
    axes = figure.subplots()
    for gradient in ("score function", "k3", "k1"):
        policy, path = copy.deepcopy(start), []
        opt = CSAOptimizer(torch.optim.Adam(policy.parameters(), lr=0.01))
        for k, rows in enumerate(torch.randint(len(contexts), (args.steps, 256))):
            logs = policy(contexts[rows]).log_softmax(1)
            actions = torch.multinomial(logs.exp(), 1)
            log_chance, reward, log_before = (
                t.gather(1, actions) for t in (logs, rewards[rows], before[rows])
            )
            loss = -((reward - reward.mean()) * log_chance).mean()
            opt.zero_grad()
            opt.select(loss, sampled_kl(log_chance, log_chance - log_before, gradient)).backward()
            opt.step()
            if k % 10 == 0:
                path.append(exact(policy)[1].mean().item())
        opt.eval()
        if gradient == "score function":
            opt.finish(
                policy,
                lambda policy=policy: {"constraint": at_most(exact(policy)[1], LIMIT)},
                objective=lambda policy=policy: -exact(policy)[0],
            )
        reward, divergence = exact(policy)
        print(f"{gradient}: reward {reward:.4f}, KL {divergence.mean():.3f}")
        axes.plot(range(0, args.steps, 10), path, label=gradient)
    axes.axhline(LIMIT, color="black", linestyle="--", label="limit")
    axes.set(xlabel="step", title="The policy's true KL from its start, by the gradient used")
    axes.legend()
    args.logs.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.logs / "policy.png")
    print(f"Wrote {args.logs / 'policy.png'}")


if __name__ == "__main__":
    main()

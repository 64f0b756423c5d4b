"""Memory over a million steps."""

import resource
import sys

import torch

from benchmarks.common import parser, print_table
from torchcsa import CSAOptimizer


def peak_mebibytes() -> float:
    """The most memory that this process has held so far."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2 ** (
        20 if sys.platform == "darwin" else 10
    )


def main() -> None:
    args = parser(__doc__).parse_args()
    torch.set_num_threads(1)
    torch.manual_seed(0)
    x = torch.zeros(100, requires_grad=True)
    opt, rows = CSAOptimizer([x], lr=1e-3), []
    for k in range(1, 1001 if args.quick else 1_000_001):
        noise = torch.randn(100)
        opt.zero_grad()
        opt.select((x - 2 - noise).square().sum(), x.mean() - 1 + noise[0]).backward()
        opt.step()
        if k in (1000, 10_000, 100_000, 1_000_000):
            with opt.solution():
                rows.append([f"{k:,}", f"{peak_mebibytes():.1f} MiB", f"{x.mean() - 1:+.4f}"])
    print_table("Endurance", ["steps", "peak memory of the process", "violation"], rows)


if __name__ == "__main__":
    main()

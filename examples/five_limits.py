"""One classifier on UCI Adult under five limits of different kinds, with no weight to choose."""

import argparse
from pathlib import Path

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torchcsa import Constraint, CSAOptimizer
from torchcsa import constraints as C

HOURS = 4  # the column of the hours worked, in standard deviations


def limits(
    model: nn.Module, x: Tensor, z: Tensor, y: Tensor, sex: Tensor, surrogate: str | None = None
) -> dict[str, Constraint]:
    """The five limits, on the features `x`, logits `z` and labels `y` of some rows."""
    more_hours = x.clone()
    more_hours[:, HOURS] += 1
    losses = F.binary_cross_entropy_with_logits(z, y.float(), reduction="none")
    return {
        "recall": C.recall(z, y, at_least=0.7, surrogate=surrogate),
        "parity": C.demographic_parity(z, sex, gap=0.12, surrogate=surrogate),
        "mean prediction": C.equal_to(z.sigmoid(), 0.24, tolerance=0.005),
        "monotone": C.at_most((z - model(more_hours).flatten()).relu(), 0.001),
        "loss by sex": C.group_loss(losses, sex, at_most=0.4),
    }


def main() -> None:
    from tables import adult

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--data", type=Path, default=Path("data"), help="holds adult.data and .test"
    )
    args = parser.parse_args()
    features, labels, groups = adult(args.data)[0].rows(slice(16_384))

    def problem(rows: Tensor | slice) -> tuple[Tensor, dict[str, Constraint]]:
        x, y = features[rows], labels[rows]
        z = model(x).flatten()
        loss = F.binary_cross_entropy_with_logits(z, y.float())
        return loss, limits(model, x, z, y, groups["sex"][rows])

    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(features.shape[1], 16), nn.ReLU(), nn.Linear(16, 1))
    opt = CSAOptimizer(torch.optim.Adam(model.parameters(), lr=0.01))
    for rows in torch.randint(len(labels), (600, 256)):
        opt.zero_grad()
        opt.select(*problem(rows)).backward()
        opt.step()
    every_row = slice(None)
    print(opt.finish(model, lambda: problem(every_row)))


if __name__ == "__main__":
    main()

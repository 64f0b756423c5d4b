"""A cancer screen that may miss at most 2% of malignant tumours.

The data is the Wisconsin breast cancer table (Wolberg, Street and Mangasarian) that ships with
scikit-learn. The network sees only each tumour's radius, texture and smoothness.
"""

import argparse
from collections.abc import Iterator

import torch
import torch.nn.functional as F
from sklearn.datasets import load_breast_cancer
from torch import Tensor, nn
from tqdm import trange

from torchcsa import Constraint, CSAOptimizer
from torchcsa.constraints import false_negative_rate
from torchcsa.integrations.tensorboard import TensorBoardLogger

LIMIT = 0.02

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--logs", default="runs/demo", help="folder for TensorBoard")
parser.add_argument("--steps", type=int, default=3000)
args = parser.parse_args()

device = torch.device("cuda" if torch.cuda.is_available() else "cpu")
table = load_breast_cancer()
features = torch.tensor(table.data[:, [0, 1, 4]], dtype=torch.float32, device=device)
features = (features - features.mean(0)) / features.std(0)
malignant = torch.tensor(table.target == 0, dtype=torch.float32, device=device).unsqueeze(1)


def new_model() -> nn.Module:
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(3, 32), nn.ReLU(), nn.Linear(32, 1)).to(device)


def batches(label: str) -> Iterator[tuple[Tensor, Tensor]]:
    for _ in trange(args.steps, desc=label, disable=None):
        rows = torch.randint(len(features), (128,), device=device)
        yield features[rows], malignant[rows]


@torch.no_grad()
def describe(label: str, model: nn.Module) -> bool:
    flagged, truth = model(features) > 0, malignant.bool()
    missed, alarms = (~flagged[truth]).float().mean(), flagged[~truth].float().mean()
    verdict = "meets" if missed <= LIMIT else "breaks"
    print(f"{label:10}  misses {missed:5.1%}, false alarms {alarms:5.1%}: {verdict} the constraint")
    return bool(missed <= LIMIT)


plain = new_model()
adam = torch.optim.Adam(plain.parameters(), lr=3e-3)
for x, y in batches("plain Adam"):
    adam.zero_grad()
    F.binary_cross_entropy_with_logits(plain(x), y).backward()
    adam.step()


def problem(x: torch.Tensor, y: torch.Tensor) -> tuple[torch.Tensor, Constraint]:
    logits = model(x)
    loss = F.binary_cross_entropy_with_logits(logits, y)
    return loss, false_negative_rate(logits, y, at_most=LIMIT)


model = new_model()
opt = CSAOptimizer(torch.optim.Adam(model.parameters(), lr=3e-3))
with TensorBoardLogger(opt, args.logs):
    for x, y in batches("torchcsa"):
        opt.zero_grad()
        opt.select(*problem(x, y)).backward()
        opt.step()
    report = opt.finish(model, lambda: problem(features, malignant))

print(f"\n{report}\n\nOn the {len(features)} training rows, with a limit of {LIMIT:.0%} missed:")
describe("plain Adam", plain)
feasible = describe("torchcsa", model)
print(f"\nSee the run: .venv/bin/tensorboard --logdir {args.logs}")
raise SystemExit(not feasible)

"""An SVM and its metric, learned together and online from scikit-learn's digits."""

import argparse
from pathlib import Path

import torch
from matplotlib.figure import Figure
from sklearn.datasets import load_digits

from torchcsa.applications import MetricSVM
from torchcsa.integrations.tensorboard import TensorBoardLogger

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--logs", type=Path, default=Path("runs/metric_svm"))
parser.add_argument("--steps", type=int, default=2000)
args = parser.parse_args()

torch.manual_seed(0)
images, digits = map(torch.tensor, load_digits(return_X_y=True))
images = (images - images.mean(0)).float() / 16
train, test = torch.randperm(len(digits)).split(1300)

svm = MetricSVM(64, max_trace=32.0, level=0.22, classes=10)
opt = svm.optimizer(lr=0.3, metric_lr=0.02)


def pairs(first: torch.Tensor, second: torch.Tensor) -> tuple[torch.Tensor, ...]:
    """Images of one digit should be at distance 0, and others at distance 1."""
    return images[first], images[second], (digits[first] != digits[second]).float()


with TensorBoardLogger(opt, args.logs):
    for _ in range(args.steps):
        first, second = train[torch.randint(len(train), (2, 64))]
        svm.partial_fit(opt, (images[first], digits[first]), pairs(first, second))
    print(opt.finish(svm, lambda: {"metric": svm.constraint(*pairs(train, train.roll(1)))}))

with torch.no_grad():
    print(f"Test accuracy {(svm(images[test]).argmax(1) == digits[test]).float().mean():.1%}")
    values, vectors = torch.linalg.eigh(svm.metric)
figure = Figure(figsize=(10, 4), layout="constrained")
left, right = figure.subplots(1, 2)
left.plot(values.flip(0), ".")
left.set(xlabel="rank", title="The metric's eigenvalues")
right.imshow((vectors.square() @ values).reshape(8, 8))
right.set(title="How much each pixel counts")
figure.savefig(args.logs / "metric.png")
print(f"Wrote {args.logs / 'metric.png'}")

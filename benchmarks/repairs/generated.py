"""Random problems that are hard, but known to be feasible: the limits are a second model's values.

The second model has the same layers as the model to repair, and was trained on other labels.
"""

import copy
import random
from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from benchmarks.problems.problem import mlp
from torchcsa import Constraint
from torchcsa import constraints as C


def _fitted(model: nn.Module, x: Tensor, y: Tensor, steps: int) -> nn.Module:
    adam = torch.optim.Adam(model.parameters(), 0.03, fused=True)
    for _ in range(steps):
        F.cross_entropy(model(x), y).backward()
        adam.step()
        adam.zero_grad()
    return model


def _kinds(y: Tensor, groups: Tensor, few: Tensor) -> dict[str, Callable[[Tensor, Tensor], Any]]:
    """Each takes the logits and the second model's logits, and returns a constraint."""

    def losses(z: Tensor) -> Tensor:
        return F.cross_entropy(z, y, reduction="none")

    def at_its_value(make: Callable[[Tensor, float], Constraint], is_floor: bool = False) -> Any:
        def limit(z: Tensor, other: Tensor) -> Constraint:
            excess = float(make(other, 0.5).value.nan_to_num(-9).max())
            found = 0.5 - excess - 0.005 if is_floor else 0.5 + excess + 0.005
            return make(z, min(max(found, 0.0), 1.0) if is_rate(make(other, 0.5)) else found)

        return limit

    def is_rate(item: Constraint) -> bool:
        return getattr(item, "is_rate", False)

    def per_row(z: Tensor, other: Tensor) -> Constraint:
        return Constraint((losses(z) - losses(other) - 0.2)[few], index=few, size=len(few))

    return {
        "parity": at_its_value(lambda z, c: C.demographic_parity(z, groups, c)),
        "odds": at_its_value(lambda z, c: C.equalized_odds(z, y, groups % 2, c)),
        "recall": at_its_value(lambda z, c: C.recall(z, y, c), is_floor=True),
        "precision": at_its_value(lambda z, c: C.precision(z, y, c), is_floor=True),
        "alarms": at_its_value(lambda z, c: C.false_positive_rate(z, y, c)),
        "errors": at_its_value(lambda z, c: C.error_rate(z, y, c)),
        "worst group": at_its_value(lambda z, c: C.group_loss(losses(z), groups, c)),
        "tail": at_its_value(lambda z, c: C.cvar(losses(z), c, 0.1)),
        "gap": at_its_value(lambda z, c: C.mean_gap(z.softmax(1), groups, c)),
        "means": lambda z, other: C.equal_to(z.softmax(1), other.softmax(1).mean(0).tolist()),
        "drift": lambda z, other: C.kl_divergence(z, other, 0.02),
        "per row": per_row,
    }


def generated(seed: int) -> tuple[nn.Module, Callable[[], tuple[Tensor, dict[str, Constraint]]]]:
    """A trained classifier, and a function that gives its loss and one to four constraints."""
    torch.manual_seed(seed)
    draw = random.Random(seed)
    rows, classes = draw.choice([600, 2000, 5000]), draw.choice([2, 2, 4])
    groups = torch.arange(rows) % draw.choice([2, 4, 10, 40])
    centres = torch.randn(int(groups.max()) + 1, 6)
    x, truth = torch.randn(rows, 6) + centres[groups], torch.randn(6, classes)
    y = ((x @ truth).tanh() * 2 + torch.randn(rows, classes)).argmax(1)
    y[: 2 * classes] = torch.arange(2 * classes) // 2
    widths = draw.choice([(), (16,), (16, 16)])
    model = _fitted(mlp(6, *widths, classes, activation=draw.choice([nn.Tanh, nn.ReLU])), x, y, 40)
    # These labels depend less on the group.
    blurred = ((x - draw.random() * centres[groups]) @ truth).tanh() * 2 + torch.randn(classes) / 2
    blurred = (blurred + torch.randn(rows, classes)).argmax(1)
    with torch.enable_grad():
        other = _fitted(copy.deepcopy(model), x, blurred if draw.random() < 0.7 else y, 60)(x)
    kinds = _kinds(y, groups, torch.arange(draw.choice([20, 200])))
    names = draw.sample(list(kinds), draw.randint(1, 4))

    def sides() -> tuple[Tensor, dict[str, Constraint]]:
        z = model(x)
        return F.cross_entropy(z, y), {name: kinds[name](z, other.detach()) for name in names}

    return model, sides

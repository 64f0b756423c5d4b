"""Ready-made constraints: pure functions of one batch that return a `Constraint`.

Arguments that they share:

- `logits`: (rows,) or (rows, 1) for a binary classifier, where above 0 means positive;
  (rows, 2), where class 1 is positive; or (rows, classes), with a limit for each class. They may
  also be (B, T, C) or (B, C, H, W), told apart by the labels' shape or else by `class_dim`.
- `labels`: one per row; bool, 0 and 1, −1 and 1, or class numbers. Any two values will do where
  `pos_label` names the positive one.
- `groups`: one per row or per sequence; bools, whole numbers, strings or categories. Several
  columns make a group of each combination. There may be 10,000 groups. Up to 32 have an entry per
  ordered pair, and more have two entries each. Either way the largest is the worst pair's excess.
- `where`: a mask, of bools or of 0 and 1. The rows that it leaves out may hold anything.
- `weights`: sample weights.
- `classes`: the classes to constrain; unset, all. A limit may be a list with one per class.
- `ignore_index`: rows with this label or group are left out.
- `probabilities`: `logits` holds the output of a sigmoid or a softmax.
- `threshold`: the probability above which a yes-or-no decision is positive.
- `multilabel`: each logit is a decision of its own, and `labels` has the logits' shape.
- `surrogate`: the smooth stand-in for a rate's step function 1[score > 0], which gives the
  gradient: `"softplus"`, `"sigmoid"`, `"sharp_sigmoid"`, `"hinge"`, or an increasing, elementwise
  function of the scores. Unset, it suits the kind of limit, and is sharper beside other limits.
"""

from torchcsa.constraints.constraint import Constraint
from torchcsa.constraints.divergence import kl_divergence
from torchcsa.constraints.fairness import (
    demographic_parity,
    equal_opportunity,
    equalized_odds,
    group_loss,
    mean_gap,
)
from torchcsa.constraints.general import at_least, at_most, equal_to, within
from torchcsa.constraints.rates import (
    churn,
    error_rate,
    false_negative_rate,
    false_positive_rate,
    positive_rate,
    precision,
    recall,
)
from torchcsa.constraints.risk import chance, cvar

__all__ = [
    "Constraint",
    "at_least",
    "at_most",
    "chance",
    "churn",
    "cvar",
    "demographic_parity",
    "equal_opportunity",
    "equal_to",
    "equalized_odds",
    "error_rate",
    "false_negative_rate",
    "false_positive_rate",
    "group_loss",
    "kl_divergence",
    "mean_gap",
    "positive_rate",
    "precision",
    "recall",
    "within",
]

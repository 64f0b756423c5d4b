"""Ready-made constraints: pure functions of one batch that return a `Constraint`.

A *row* is one example, token or pixel. `Constraint` defines an *entry*. Margins and certificates
allow for the correlation within a sequence or an image, if the rows keep their shape, such as (B,
T). Rows that you have flattened count as independent.

The functions share these arguments:

- `logits`: The model's scores. The shape is (rows,) or (rows, 1) for a binary classifier, where a
  score above 0 means positive; (rows, 2), where class 1 is positive; or (rows, classes), which
  gives a limit for each class. The shapes (B, T, C) and (B, C, H, W) are accepted too.
- `labels`: One label per row: bools, 0 and 1, −1 and 1, or class numbers.
- `groups`: One group per row or per sequence: bools, whole numbers, strings or categories. With
  several columns, each combination of values is a group. Pass those as a table, a list of rows, or
  a list of columns. A list with as many items as the batch has rows is read as rows, unless it
  holds a tensor or an array of that length. If n columns of text have n rows, they are read as a
  DataLoader's columns, unless only the other reading gives groups seen before. There may be up to
  10,000 groups. A comparison of up to 32 groups has an entry for each ordered pair, and a
  comparison of more has two entries for each group. In both cases the largest entry is the excess
  of the worst pair. A function that compares no groups takes `groups=` as a keyword, and then
  applies its limit to each group. That limit may be a dict from each group to its own limit, in
  which a tuple names a combination of columns.
- `where`: A mask of the rows that count, as bools or as 0 and 1. The other rows may hold anything,
  including NaN.
- `weights`: A sample weight for each row: finite, not negative, and without a gradient. For weights
  that the model learns, use `ratio`.
- `classes`: The classes to constrain; by default, all. A limit may be a list with one number for
  each class.
- `ignore_index`: Rows with this label or this group are left out.
- `probabilities`: Set this if `logits` holds the output of a sigmoid or a softmax.
- `threshold`: The probability above which a yes-or-no decision is positive.
- `multilabel`: Set this if each logit is a decision of its own. `labels` then has the shape of
  `logits`.
- `class_dim`: The axis of `logits` that holds the classes. It is needed only if the shapes of the
  other arguments leave that open.
- `pos_label`: The positive label. With it, `labels` may hold any two values, such as strings.
- `surrogate`: The smooth function whose gradient replaces that of a rate's step function 1[score >
  0]. It is `"softplus"`, `"sigmoid"`, `"sharp_sigmoid"`, `"hinge"`, or an increasing, elementwise
  function of the scores. The default depends on the kind of limit, and is sharper if the run has
  several constraints.
"""

from torchcsa.constraints._ratio import ratio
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
    "ratio",
    "recall",
    "within",
]

"""Ready-made constraints: pure functions of one batch that return a `Constraint`.

Arguments that they share:

- `logits`: (rows,) or (rows, 1) for a binary classifier, where above 0 means positive;
  (rows, 2), where class 1 is positive; or (rows, classes), with a limit for each class.
- `labels`: one per row; bool, 0 and 1, −1 and 1, or class numbers.
- `groups`: one per row; bools, whole numbers or strings.
- `where`: a bool mask that restricts the constraint to a slice of the batch.
- `weights`: sample weights.
- `classes`: the classes to constrain; unset, all. A limit may be a list with one per class.
"""

from torchcsa.constraints.constraint import Constraint
from torchcsa.constraints.fairness import (
    demographic_parity,
    equal_opportunity,
    equalized_odds,
    group_loss,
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
    "positive_rate",
    "precision",
    "recall",
    "within",
]

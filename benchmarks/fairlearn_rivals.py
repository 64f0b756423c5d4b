"""fairlearn's two ways to demographic parity, around the same networks as ours."""

from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from fairlearn.postprocessing import ThresholdOptimizer
from fairlearn.reductions import DemographicParity, ExponentiatedGradient
from sklearn.base import BaseEstimator
from torch import Tensor

from benchmarks.decision_tasks import train_averaged
from examples.tables import Table

ROUNDS = 10
# It bounds each group against the overall rate, and a third of Adult's rows are women's.
BOUND_PER_GAP = 0.66


class Learner(BaseEstimator):
    def __init__(self, steps: int, linear: bool, seed: int) -> None:
        self.steps, self.linear, self.seed = steps, linear, seed

    def fit(self, features: Any, labels: Any, sample_weight: Any = None) -> "Learner":
        weights = np.ones(len(labels)) if sample_weight is None else sample_weight
        x, y, w = (torch.tensor(np.asarray(a, np.float32)) for a in (features, labels, weights))

        def loss(logits: Tensor, rows: Table) -> Tensor:
            truth, weight = rows.labels.float(), rows.groups["weight"]
            return F.binary_cross_entropy_with_logits(logits.flatten(), truth, weight)

        table = Table(x, y.bool(), {"weight": w / w.mean()})
        self.model_ = train_averaged(table, self.steps, self.linear, self.seed, 1.0, loss)
        return self

    def decision_function(self, features: np.ndarray) -> np.ndarray:
        return self.model_(torch.tensor(features)).flatten().detach().double().numpy()

    def predict(self, features: np.ndarray) -> np.ndarray:
        return (self.decision_function(features) > 0).astype(int)


def decisions(method: str, learner: Learner, gap: float, train: Table, test: Table) -> Tensor:
    """Its random decisions on the test rows, as logits."""
    x, y, sex = train.features.numpy(), train.labels.long().numpy(), train.groups["sex"].numpy()
    if method == "ThresholdOptimizer":
        rival = ThresholdOptimizer(estimator=learner, predict_method="decision_function", tol=gap)
        needs = {"sensitive_features": test.groups["sex"].numpy()}
    else:
        bound = DemographicParity(difference_bound=BOUND_PER_GAP * gap)
        rival, needs = ExponentiatedGradient(learner, bound, max_iter=ROUNDS), {}
    rival.fit(x, y, sensitive_features=sex)
    found = rival.predict(test.features.numpy(), random_state=learner.seed, **needs)
    return torch.tensor(found - 0.5).unsqueeze(1)

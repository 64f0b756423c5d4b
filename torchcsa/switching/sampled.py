"""The paper's rule."""

import numpy as np

from torchcsa._common import Array
from torchcsa.switching.rule import Choice, SwitchRule


class SampledRule(SwitchRule):
    """Equation (2.4): the objective if G(x_k, ξ_k) ≤ η_k, else the largest entry of G."""

    name = "sampled"
    reads_current_batch = True

    def choose(self, excess: Array | None) -> Choice:
        assert excess is not None
        if (excess <= 0).all():
            return Choice()
        weights = np.zeros(len(excess))
        weights[excess.argmax()] = 1.0
        return Choice(0.0, weights)

    def observe(self, excess: Array, choice: Choice, gradient_norm: float) -> bool:
        return choice.constraints is None

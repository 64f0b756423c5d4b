"""Everything about a run that changes."""

from dataclasses import dataclass, field

from torch import Tensor

from torchcsa.optim.gradients import BranchGaps
from torchcsa.optim.ledger import Ledger
from torchcsa.optim.monitor import Monitor
from torchcsa.optim.outputs import Output
from torchcsa.optim.swap import Swap
from torchcsa.optim.window import Window
from torchcsa.switching.rule import Choice, SwitchRule


@dataclass
class Run:
    """Kept apart from the optimizer, whose own attributes are never rebound.

    Lightning hands users a proxy of the optimizer, and a write to the proxy would be lost.

    Attributes:
        planned: The coming step's choice, once it has been asked for.
        placeholders: Parameters whose inner state only gives a checkpoint its shape.
        constraints_reach: Whether a constraint step has ever produced a gradient.
    """

    rule: SwitchRule
    output: Output
    ledger: Ledger = field(default_factory=Ledger)
    monitor: Monitor = field(default_factory=Monitor)
    gaps: BranchGaps = field(default_factory=BranchGaps)
    window: Window = field(default_factory=Window)
    swap: Swap = field(default_factory=Swap)
    planned: Choice | None = None
    placeholders: list[Tensor] = field(default_factory=list)
    constraints_reach: bool = False

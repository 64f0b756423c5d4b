"""The strategy behind each value of `switch=`."""

from collections.abc import Callable
from typing import Any

from torchcsa.switching.adapter import RuleAdapter
from torchcsa.switching.rule import SwitchRule
from torchcsa.switching.sampled import SampledRule
from torchcsa.switching.soft import Soft
from torchcsa.switching.strategy import Strategy
from torchcsa.switching.tracked import Tracked
from torchcsa.switching.turns import Turns

Rules = dict[str, Callable[[], Strategy]]

CSA_RULES: Rules = {"tracked": Tracked, "soft": Soft, "sampled": lambda: RuleAdapter(SampledRule())}
# CSPA moves one side per step, so it cannot blend.
CSPA_RULES: Rules = {**CSA_RULES, "tracked": Turns, "soft": Turns}


def strategy_for(switch: Any, rules: Rules) -> Strategy:
    if isinstance(switch, SwitchRule):
        return RuleAdapter(switch)
    if isinstance(switch, str) and switch in rules:
        return rules[switch]()
    raise ValueError(
        f"switch must be one of {list(rules)} or a SwitchRule instance, but it is {switch!r}."
    )

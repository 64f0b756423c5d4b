"""The built-in rules by name."""

from typing import Any

from torchcsa.switching.rule import SwitchRule
from torchcsa.switching.sampled import SampledRule
from torchcsa.switching.soft import SoftRule
from torchcsa.switching.tracked import TrackedParameterRule, TrackedRule

Rules = dict[str, type[SwitchRule]]

CSA_RULES: Rules = {"tracked": TrackedRule, "soft": SoftRule, "sampled": SampledRule}
# CSPA moves one side per step, and a blend spread over steps is what "tracked" does.
CSPA_RULES: Rules = {**CSA_RULES, "tracked": TrackedParameterRule, "soft": TrackedParameterRule}


def make_rule(switch: Any, rules: Rules) -> SwitchRule:
    if isinstance(switch, SwitchRule):
        return switch
    if isinstance(switch, str) and switch in rules:
        return rules[switch]()
    raise ValueError(
        f"switch must be one of {list(rules)} or a SwitchRule instance, but it is {switch!r}."
    )

"""Switch rules. The built-in ones are chosen by name; subclass `SwitchRule` for your own."""

from torchcsa.switching.rule import Choice, SwitchRule

__all__ = ["Choice", "SwitchRule"]

"""Decides which weights a repair may move, and within which sets."""

from collections.abc import Collection, Iterable

import torch
from torch import Tensor, nn

from torchcsa._distributed import whole
from torchcsa.domains.domain import Domain
from torchcsa.repair.normalisation import spectrally_normalised

# For each parameter that may move, the set that it must stay in; None for no restriction.
Domains = dict[Tensor, Domain | None]


class Movable:
    """The parameters that a repair may move.

    - A parameter stays in its domain.
    - Exact zeros stay zero, except in a tensor that is all zero or has a domain.
    - A tensor that the training loop has ever rewritten after two consecutive steps does not move,
      because the loop's rule is unknown, and may apply only now and then, as a clamp does. If the
      tensor has exact zeros, as under a mask, its other weights may move without changing sign.
    - A tensor under spectral normalisation does not move, because its stored norm would go stale.

    Args:
        trainable: The parameters that training moves, with the user's domains.
        rewritten: The parameters that the loop has rewritten after consecutive steps.
        modules: The modules that are known to use the parameters.

    Attributes:
        domains: The parameters that may move.
    """

    def __init__(
        self, trainable: Domains, rewritten: Collection[Tensor], modules: Iterable[nn.Module]
    ) -> None:
        modules = list(modules)
        normalised = spectrally_normalised(modules)
        names: dict[Tensor, str] = {}
        for module in modules:
            names = {param: name for name, param in module.named_parameters()} | names
        self.domains: Domains = {}
        self._held: list[str] = []
        for number, (param, domain) in enumerate(trainable.items()):
            name = names.get(param, f"parameter {number} of shape {tuple(param.shape)}")
            values = whole(param)
            has_zeros = domain is None and 0 < values.count_nonzero() < values.numel()
            if param in normalised:
                self._held.append(f"{name}, which is under spectral normalisation")
            elif param in rewritten and has_zeros and not param.is_complex():
                self.domains[param] = _SameSigns(values)
                self._held.append(f"the zeros and signs of {name}, which the loop rewrote")
            elif param in rewritten:
                self._held.append(f"{name}, which the loop rewrote after consecutive steps")
            elif has_zeros:
                self.domains[param] = _SameZeros(values)
                self._held.append(f"the zeros of {name}")
            else:
                self.domains[param] = domain

    def note(self) -> str:
        """For the message of a failed repair: what was held, and the remedy. Empty if nothing."""
        if not self._held:
            return ""
        more = f"; and {len(self._held) - 8} more" if len(self._held) > 8 else ""
        return (
            f"\nThe repair did not move: {'; '.join(self._held[:8])}{more}. To let such a tensor "
            'move, state its restriction as a Domain under its parameter group\'s "domain" key, '
            "and do not rewrite it. If its zeros are accidental, give it the domain Box(). If the "
            "rewriting was no rule, call opt.eval() and torchcsa.make_feasible(model, evaluate)."
        )


class _SameZeros(Domain):
    """The tensors that are zero wherever `values` is."""

    def __init__(self, values: Tensor) -> None:
        self.zeros = values == 0

    def project(self, x: Tensor) -> Tensor:
        return x.masked_fill(self.zeros, 0)


class _SameSigns(Domain):
    """The tensors in which each number is zero, or has the sign that it has in `values`."""

    def __init__(self, values: Tensor) -> None:
        self.signs = values.sign().to(torch.int8)

    def project(self, x: Tensor) -> Tensor:
        return x.masked_fill(x * self.signs <= 0, 0)

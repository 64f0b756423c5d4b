"""Convex sets to project parameters onto. Put one under a parameter group's `"domain"` key."""

from torchcsa.domains.balls import L1Ball, L2Ball, NuclearBall
from torchcsa.domains.box import Box
from torchcsa.domains.domain import Domain
from torchcsa.domains.psd import PSDTraceBall
from torchcsa.domains.simplex import Simplex

__all__ = ["Box", "Domain", "L1Ball", "L2Ball", "NuclearBall", "PSDTraceBall", "Simplex"]

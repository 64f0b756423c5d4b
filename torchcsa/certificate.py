"""The public import path of certificates, which live in `torchcsa.feasibility`."""

from torchcsa.feasibility.certificate import Certificate, CertifiedConstraint, certify

__all__ = ["Certificate", "CertifiedConstraint", "certify"]

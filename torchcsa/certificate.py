"""The public import path of certificates, which live in `torchcsa.repair`."""

from torchcsa.repair.certificate import Certificate, CertifiedConstraint, certify

__all__ = ["Certificate", "CertifiedConstraint", "certify"]

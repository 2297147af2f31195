"""Proofs of stability, computed from a system's operators alone."""

from quadkeras.certificates.certificate import Certificate
from quadkeras.certificates.choice import certify

__all__ = ["Certificate", "certify"]

"""The public import path of ``load_attack``. The attacks are listed in ``registry.py``."""

from jaxcpi.attacks.registry import ATTACKS, load_attack

__all__ = ["ATTACKS", "load_attack"]

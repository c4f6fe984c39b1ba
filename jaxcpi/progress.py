"""How long work tells its caller how far it is. The library never prints."""

from collections.abc import Callable

Progress = Callable[[str, int, int], None]
"""Called with a stage's name, the units done and the units in all. A total of 0 marks a remark, not a stage."""


def silent(stage: str, done: int, total: int) -> None:
    """Show nothing."""

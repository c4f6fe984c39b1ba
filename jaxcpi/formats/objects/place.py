"""The name of one stored number."""

import re
from typing import NamedTuple


class Place(NamedTuple):
    """Where a number is stored."""

    path: str
    owner: str
    """The class of the nearest object."""
    attribute: str
    entry: str = ""

    @property
    def words(self) -> str:
        """Such as "the scaler's mean of marital_married"."""
        last = re.findall(r"[A-Z][a-z]+$|$", self.owner)[0].lower()
        owner = last if last.endswith("er") and last != "classifier" else self.owner
        entry = re.sub(r"^\w+?__", "", self.entry)
        entry = f" at {entry}" if entry.replace(", ", "").isdecimal() else f" of {entry}" if entry else ""
        return f"the {owner}'s {self.attribute.strip('_').replace('_', ' ')}{entry}"

"""Users' text, made safe to show."""

import unicodedata


def printable(text: str) -> str:
    """Spell out control and direction characters, so that a column's name cannot steer a terminal."""
    return "".join(
        char.encode("unicode_escape").decode() if unicodedata.category(char) in ("Cc", "Cf", "Cs") else char
        for char in text
    )

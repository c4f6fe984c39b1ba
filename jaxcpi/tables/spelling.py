"""Normalizing spellings: letter case, extra spaces, words for yes and no, and words for a missing value."""

import difflib
import re
import unicodedata
from collections.abc import Iterable, Sequence

YES = ("yes", "y", "true", "t", "1", "1.0", "ja", "oui", "sí", "si", "sim", "wahr", "vrai", "verdadero", "on")
NO = ("no", "n", "false", "f", "0", "0.0", "nein", "non", "nee", "não", "falsch", "faux", "falso", "off")
MISSING = (
    *("", "?", "-", "--", "---", "–", "—", ".", "..", "na", "n/a", "n.a.", "n.a", "nan", "-nan", "null", "(null)"),
    *("<null>", "<na>", "\\n", "(blank)", "(empty)", "#n/a", "#na", "#n/a n/a", "#nv", "#null!", "#value!"),
    *("#div/0!", "#ref!", "#num!", "#name?"),
)
MISSING_EXACTLY = ("None", "NaT")
"""Missing in this letter case only: "none" is a common answer, and "Nat" a name."""

NO_QUANTITY = (
    *("unknown", "missing", "none", "nil", "undefined", "not available", "not applicable", "no data", "n.d.", "k.a."),
    *("inf", "+inf", "-inf", "infinity", "+infinity", "-infinity", "∞", "-∞", "0000-00-00", "0000-00-00 00:00:00"),
)
"""These mean missing in a column of numbers or dates, but are ordinary values in a column of categories."""

INVISIBLE = "\0\x1a\u200b\u200e\u200f\u2060\ufeff"
SPACES = "".join(char for char in map(chr, range(0x3001)) if char.isspace()) + INVISIBLE
_VISIBLE = dict.fromkeys(map(ord, INVISIBLE))
FULL_WIDTH = 0xFEE0
"""The offset from an ASCII character's code point to its full-width form, which East Asian keyboards type."""
TYPESET = {"'": "‘’", '"': "“”", "-": "‐‑–—"}
"""The typographic characters that a word processor substitutes for these ASCII ones."""
_NARROW = {code + FULL_WIDTH: code for code in range(0x21, 0x7F)}
_NARROW |= {ord(form): ord(plain) for plain, forms in TYPESET.items() for form in forms}
_TRUTH = dict.fromkeys(YES, True) | dict.fromkeys(NO, False)
_WHOLE = re.compile(r"(-?[0-9]+)\.0+")


def tidy(text: str) -> str:
    """The text with single inner spaces and no outer ones, and its accents composed."""
    if not (text.isascii() and text.isprintable()):
        text = unicodedata.normalize("NFC", text.translate(_VISIBLE))
    return " ".join(text.split())


def fold(text: str) -> str:
    """A key that is the same for spellings that differ only in letter case, spaces and typography."""
    text = tidy(text)
    return text.lower() if text.isascii() else unicodedata.normalize("NFC", text.translate(_NARROW).casefold())


def name_words(name: str) -> str:
    """A column's name as plain words: ``homeZip_2`` is ``home zip 2``, and ``Prénom`` is ``prenom``."""
    plain = "".join(char for char in unicodedata.normalize("NFKD", name[:200]) if not unicodedata.combining(char))
    return " ".join(re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|[0-9]+", plain)).lower()


def is_missing(text: str) -> bool:
    return text.strip().lower() in MISSING or text.strip() in MISSING_EXACTLY


def truth(text: str) -> bool | None:
    """True for a spelling of yes, False for a spelling of no, and None for any other text."""
    return _TRUTH.get(fold(text))


def value_key(text: str) -> str:
    """The key by which categories are compared.

    It is like ``fold``, but also treats ``7.0`` as ``7``, and ignores a final period after a letter.
    """
    key = fold(text)
    if whole := _WHOLE.fullmatch(key):
        return whole[1]
    return key[:-1] if len(key) > 1 and key[-1] == "." and key[-2].isalpha() else key


def is_yes_no(values: Sequence[str]) -> bool:
    """Whether these distinct values are one yes, one no, or one of each."""
    truths = [_TRUTH.get(value_key(value)) for value in values[:3]]
    return bool(truths) and None not in truths and len(set(truths)) == len(truths)


def match(values: Iterable[str], known: Sequence[str]) -> list[int]:
    """For each value, the index of the matching category in ``known``, or -1."""
    places = {value_key(name): place for place, name in enumerate(known)}
    if is_yes_no(known):
        for key, place in list(places.items()):
            places |= dict.fromkeys(YES if _TRUTH[key] else NO, place)
    return [places.get(value_key(value), -1) for value in values]


def number_text(value: float) -> str:
    """The shortest text of a number, without ``.0`` after a whole one."""
    return str(int(value)) if float(value).is_integer() and abs(value) < 1e16 else repr(float(value))


def quoted(text: str) -> str:
    """A user's text, cut to a length that suits a message."""
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listing(names: Sequence[str], most: int = 20) -> str:
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(map(quoted, names[:most])) + more


def suggestion(text: str, choices: Sequence[str], plural: str) -> str:
    """A sentence for an error message that suggests the closest choice, or lists the choices if none is close."""
    keys = {fold(choice)[:100]: choice for choice in choices[:10_000]}
    if nearest := difflib.get_close_matches(fold(text)[:100], keys, n=1):
        return f"Did you mean {quoted(keys[nearest[0]])}?"
    return f"The {plural} are {listing(choices)}." if choices else f"There are no {plural}."


def find_name(name: str, names: Sequence[str]) -> str | None:
    """The one column that a name means, whatever its letter case, spaces, hyphens and underscores."""
    if name in names:
        return name
    for key in (tidy, fold, lambda text: re.sub(r"[ _.\-]", "", fold(text))):
        wanted = key(name)
        if found := [candidate for candidate in names if key(candidate) == wanted]:
            return found[0] if len(found) == 1 else None
    return None

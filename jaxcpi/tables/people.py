"""Detecting columns of personal data. They are left out, because a shared model lists every input's categories."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from jaxcpi.tables.cells import among, matches
from jaxcpi.tables.spelling import name_words

_ROLE = (
    "(person|patient|customer|client|user|member|employee|staff|student|pupil|applicant|borrower|defendant|passenger"
    "|doctor|physician|surgeon|nurse|teacher|manager|supervisor|agent|officer|judge|driver|owner|host|author|contact"
    "|holder|cardholder|salesperson|rep|player|guest|tenant|mother|father|spouse|kunde|arzt|cliente|paciente)"
)
_PERSONAL_NAME = re.compile(
    rf"(^| )((first|last|middle|given|family|full|maiden|sur|fore|nick|{_ROLE}) ?names?|name of (the )?{_ROLE}"
    r"|[fl]name|(vor|nach|familien)name|prenoms?|nom de famille|apellidos?|cognome|sobrenome|(voor|achter)naam)"
    r"( [0-9])?$"
)
_PERSONAL_NUMBER = re.compile(
    rf"(^| ){_ROLE} ?(id|no|nr|nbr|num|number|key)$"
    r"|(^| )(ssn|mrn|iban|passport|social security|phone|telephone|mobile|telefon|telefono)( no| nr| number)?$"
)
# These column names could also mean products, species or yes and no, so the values decide.
_MAYBE_NAME = re.compile(rf"^(first|last|middle|names?|nom|nombre|nome|naam|(created|approved|sold) by)$|(^| ){_ROLE}$")
_TRAIT = re.compile(r"\b(job|occupation|profession|education|type|kind|country|nationality|region|language)\b")
_WORD = r"\p{L}[\p{L}\p{M}'’.-]*"
_NAME = rf"{_WORD}(,? {_WORD}){{0,4}}"
_PERSONAL_VALUE = "|".join(
    (
        r"[^@\s]+@[^@\s]+\.\pL{2,}",
        r"\+[0-9][0-9 ()./-]{7,18}|\(?[0-9]{3}\)?[ .-][0-9]{3}[.-][0-9]{4}",
        r"[0-9]{3}-[0-9]{2}-[0-9]{4}",
        r"[A-Z]{2}[0-9]{2}( ?[A-Z0-9]{4}){3,7}( ?[A-Z0-9]{1,3})?",
        r"(?i:[0-9]+[a-z]? .+ (street|st|road|rd|avenue|ave|lane|ln|drive|dr|boulevard|blvd)\b.*)",
        r"(?i:.+(straße|strasse|str\.|weg|gasse) [0-9]+.*|[0-9]+,? (rue|avenue) .+|(calle|avenida) .+ [0-9]+.*)",
    )
)
_TITLE = r"(mr|mrs|ms|miss|dr|prof|herr|frau|mme|sr|sra)\.? "
_TITLED = rf"(?i:({_WORD}, )?{_TITLE}{_NAME})"
# Common given names, except those that are just as often places, months or ordinary words.
_GIVEN_NAMES = """
    aaron adam ahmed alan albert alejandro alessandro alex alexander ali alice amanda amy ana andre andrea andreas
    andrew angela ann anna anne anthony antonio ashley barbara benjamin betty bob brandon brenda brian brittany bruce
    bryan carl carlos carmen carol catherine charles chris christian christina christine christopher claire claudia
    craig cynthia daniel danielle david deborah dennis derrick diana diane diego dmitri donald donna dorothy douglas
    edward elena elizabeth emily emma eric eva fatima fernando francesco francisco frank gabriel gary george giovanni
    giulia giuseppe gregory hannah hans hassan heather helen henry hiroshi ibrahim isabel isabelle ivan jack jacob
    jacques james jane janet jason javier jean jeffrey jennifer jeremy jerry jessica joao joe john jonathan jorge jose
    joseph joshua juan julia julie justin karen katharina katherine keith kelly kenneth kevin kimberly klaus kyle larry
    laura lauren leon linda lisa lucas lucia luis lukas manuel marco marcus margaret maria marie mario mark martha
    martin mary matthew megan melissa michael michel michelle miguel mohamed mohammed monika muhammad nancy nathalie
    nathan nicholas nicolas nicole noah olga oliver olivia omar pablo pamela patricia patrick paul pedro peter philippe
    pierre priya rachel rafael rahul raymond rebecca ricardo richard robert roberto roger ronald ruth ryan sabine
    samantha samuel sandra sara sarah scott sean sergio sharon sophie stefan stephanie stephen steven susan sylvie terry
    thomas timothy travis tyler ursula victor vincent walter wei william wolfgang yuki zachary
""".split()  # noqa: SIM905
_MANY = 12


def point_to_people(name: str, texts: pa.Array, counts: NDArray[np.integer]) -> bool:
    """Whether the distinct ``texts`` are people's names, addresses or numbers, going by them and the column's name."""
    texts, counts, words = texts.filter(counts > 0), counts[counts > 0], name_words(name)

    def share(chosen: NDArray[np.bool_]) -> float:
        return float(counts[chosen].sum() / max(counts.sum(), 1))

    def over(least: float, pattern: str, part: str) -> bool:
        """Whether more than the share ``least`` of the rows match ``pattern``.

        Every match contains ``part``, which is tested first, because a pattern with Unicode letter classes is slow to
        compile.
        """
        return share(matches(texts, f"(?s:.*{part}.*)")) > least and share(matches(texts, pattern)) > least

    if over(0.25, _PERSONAL_VALUE, "[0-9@]"):
        return True
    if len(texts) < 3:
        return False
    if _PERSONAL_NAME.search(words) or over(0.6, _TITLED, f"(?i:{_TITLE})"):
        return True
    if _PERSONAL_NUMBER.search(words) and share(matches(texts, ".*[0-9].*")) > 0.5:
        return True
    plain = pc.replace_substring_regex(pc.utf8_normalize(pc.utf8_lower(texts), "NFD"), r"\pM", "")
    # The first word, or the first after a comma, as in "Doe, Jane".
    given = pc.replace_substring_regex(plain, r"^(?:[^,]*, )?([^ -]*).*$", r"\1")
    known = among(given, _GIVEN_NAMES)
    different = len(given.filter(known).unique())
    if _MAYBE_NAME.search(words) and not _TRAIT.search(words):
        likely = len(texts) > _MANY or (different > 1 and share(known) > 0.25)
    else:
        likely = (different >= _MANY and share(known) > 0.2) or (different > 2 and share(known) > 0.6)
    return likely and share(matches(texts, _NAME)) >= 0.8

"""Units of time, by the words that a study or a file has for them."""

import re

from study_protocol.base.labels import label_key

_WORDS = {
    1 / 1440: "minute minutes min mins minuten minutos minuti",
    1 / 24: "hour hours h hr hrs stunden heures horas ore uren",
    1.0: "day days d tag tage jour jours día días dia dias giorni dagen dagar dage dni 日 天",
    7.0: "week weeks w wk wks woche wochen semaines semanas settimane weken veckor 週 周",
    30.4375: "month months mo mos mth mths monat monate mois meses mesi maanden månader 月",
    365.25: "year years y yr yrs jahr jahre ans années años anos anni jaar jaren år 年",
}
_DAYS = {word: days for days, words in _WORDS.items() for word in words.split()}


def days_in(unit: str) -> float | None:
    """The length of the unit, if the word is known.

    >>> days_in("Weeks since randomisation"), days_in("cycles")
    (7.0, None)
    """
    words = re.findall(r"[^\W\d]+", label_key(unit))
    return next((_DAYS[word] for word in words if word in _DAYS), None)

"""A starting mapping, from the study and the header of a site's export. It uses no row."""

import os
import re
import secrets
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from difflib import SequenceMatcher
from pathlib import Path

from site_app.reading.choices import Choices
from site_app.reading.files.opening import Data, open_table
from site_app.reading.mapping import SiteMapping, toml_key, toml_text
from site_app.reading.subjects import subject_file
from site_app.reading.table import Request, locate, loose_key
from study_protocol.base.errors import DataError, InputError
from study_protocol.base.files import move, remove, write_atomically
from study_protocol.base.labels import has_control_characters, label_key
from study_protocol.base.limits import MAX_NAME
from study_protocol.plan.populations import codes_in
from study_protocol.plan.study import Study
from study_protocol.plan.units import UNIT_NAMES, days_in, days_in_column_name

_SAME_MEANING = (
    "age alter edad âge età eta idade leeftijd ålder",
    "sex gender geschlecht sexe sexo sesso geslacht kön",
    "sbp sysbp systolic systolisch",
    "dbp diabp diastolic diastolisch",
    "weight gewicht poids peso",
)
_USUAL_TIME = "time aval followup futime fu duration days weeks months tage wochen zeit"
_USUAL_EVENT = "event status death died dead outcome ereignis tod verstorben"
_USUAL_ARM = "arm treatment trt trtp group gruppe behandlung allocation"
_ALIKE = 0.8
_LISTED_COLUMNS = 1000


@dataclass(frozen=True)
class Draft:
    """A mapping's `text`, and how the study's columns fared in the header.

    `same` are there under the study's name, `guessed` under the site's name that is given, and
    `unmatched` were not found. `header` has the export's columns.
    """

    same: tuple[str, ...]
    guessed: Mapping[str, str]
    unmatched: tuple[str, ...]
    text: str
    header: tuple[str, ...] = ()

    def write(self, path: Path) -> None:
        """Write the mapping whole or not at all. Raises `InputError` if `path` is taken."""
        whole = path.parent / f".mapping-{secrets.token_hex(4)}"
        try:
            write_atomically(whole, self.text)
            try:
                os.link(whole, path)  # unlike a rename, this never replaces a file
            except OSError:  # the name is taken, or the file system has no links
                path.open("x").close()
                move(whole, path)
        except FileExistsError:
            raise InputError(f"{path} exists already. Choose a new name, or delete it.") from None
        except OSError as error:
            raise InputError(f"Cannot write {path}: {error.strerror}. Check the path.") from None
        finally:
            if whole.exists():
                remove(whole)


def draft_mapping(data: Data, study: Study, layout: SiteMapping | None = None) -> Draft:
    """Match the study's columns to the export's header, and word a mapping to start from.

    `layout` may say how the file is opened and name a subject-level file, which the draft keeps.
    """
    layout = layout or SiteMapping()
    wanted = [*study.named_columns]
    hints = [*wanted, *filter(None, (study.variable(name).label for name in wanted))]
    header = _header(data, hints, layout)
    if (subjects := subject_file(data, layout)) is not None:
        header += [name for name in _header(subjects, hints, SiteMapping()) if name not in header]
    found = locate(header, wanted)
    spare = [name for at, name in enumerate(header) if at not in found.values()]
    lacking = [name for name in wanted if name not in found and name != study.site]
    guessed = _guesses(study, lacking, spare)
    unmatched = tuple(name for name in lacking if name not in guessed)
    spare = [name for name in spare if name not in guessed.values()]
    own_time = guessed.get(study.time or "", study.time or "")
    lines = [
        *_comment(
            "A starting mapping, made from the export's header. Check every guess, fill in what "
            "you need, and take the # from those lines."
        ),
        "format_version = 3",
        *_layout_lines(layout),
        *_follow_up_lines(study, own_time),
        *_column_lines(study, wanted, guessed, unmatched, spare),
        *_scale_lines(study),
        *_code_lines(study),
    ]
    return Draft(tuple(found), guessed, unmatched, "\n".join(lines) + "\n", tuple(header))


def _header(data: Data, hints: Sequence[str], layout: SiteMapping) -> list[str]:
    try:
        table = open_table(data, Request(hints, hints, Choices(layout, blind=False)))
    except DataError as error:
        raise DataError(*(f"{data!s:.200}: {problem}" for problem in error.problems)) from None
    return [name for name in dict.fromkeys(table.header) if name]


def _words(name: str) -> set[str]:
    return set(re.findall(r"[^\W_]+", label_key(re.sub("(?<=[a-z])(?=[A-Z])", " ", name))))


def _likeness(study: Study, name: str, own: str) -> float:
    """Score how likely the site's column `own` is the study's `name`; 0 is not at all."""
    ours = [name, *filter(None, [study.variable(name).label])]
    if loose_key(own) in map(loose_key, ours):
        return 4
    if any(_words(text) and _words(text) <= _words(own) for text in ours):
        return 3
    usual = {study.time: _USUAL_TIME, study.event: _USUAL_EVENT, study.treatment: _USUAL_ARM}
    groups = [set(words.split()) for words in _SAME_MEANING]
    known = (
        [usual[name].split()]
        if name in usual
        else [g for g in groups if g & _words(" ".join(ours))]
    )
    is_date = bool(_words(own) & {"date", "datum", "dt"})
    if not is_date and any(_words(own) & set(words) for words in known):
        return 2
    if re.findall(r"\d+", own) != re.findall(r"\d+", name):  # VISIT1 is not VISIT2
        return 0
    ratio = max(SequenceMatcher(None, loose_key(text), loose_key(own)).ratio() for text in ours)
    return ratio if ratio >= _ALIKE else 0


def _guesses(study: Study, lacking: Sequence[str], spare: Sequence[str]) -> dict[str, str]:
    """Pair the columns that are each other's single best match."""
    usable = [own for own in spare if len(own) <= MAX_NAME and not has_control_characters(own)]
    scores = {(name, own): _likeness(study, name, own) for name in lacking for own in usable}
    likely = {pair: score for pair, score in scores.items() if score}
    return {
        name: own
        for (name, own), score in likely.items()
        if sum(other >= score for (n, o), other in likely.items() if n == name or o == own) == 1
    }


def _comment(text: str) -> list[str]:
    shown = "".join(char if char.isprintable() else "?" for char in text)
    return [f"# {line}" for line in textwrap.wrap(shown, 96)]


def _layout_lines(layout: SiteMapping) -> Iterator[str]:
    for key in ("sheet", "encoding", "delimiter", "header_line"):
        if (value := getattr(layout, key)) is not None:
            yield f"{key} = {toml_text(value) if isinstance(value, str) else value}"
    if layout.subjects and isinstance(layout.subjects.file, str):
        yield f"subjects.file = {toml_text(layout.subjects.file)}"


def _follow_up_lines(study: Study, own_time: str) -> Iterator[str]:
    yield ""
    if study.time is None:
        yield "# If you have durations in place of the study's two dates:"
        yield '# time = ""'
    else:
        yield "# If you have two dates in place of the study's follow-up time:"
        yield from ('# start = ""', '# end = ""')
    if ours := days_in(study.time_unit or "") or (study.time is None and 1.0):
        yield f"# The study's times are in {UNIT_NAMES[ours]}. If yours are not, give their unit:"
        if (named := days_in_column_name(own_time)) and named != ours:
            yield f'time_unit = "{UNIT_NAMES[named]}"  # a guess, from the name of the column'
        else:
            yield '# time_unit = ""'


def column_roles(study: Study) -> dict[str | None, str]:
    """Say what the study's columns of follow-up, event and arm are for."""
    roles = {study.time: "follow-up time", study.treatment: "the arm", study.event: "the event"}
    return roles | {
        study.start: "first date",
        study.end: "last date",
        study.censor_column: "censoring",
    }


def _column_lines(
    study: Study,
    wanted: Sequence[str],
    guessed: Mapping[str, str],
    unmatched: Sequence[str],
    spare: Sequence[str],
) -> Iterator[str]:
    yield from ("", "[columns]  # the study's name = yours")
    roles = column_roles(study)
    for name in wanted:
        about = study.column_title(name) if study.variable(name).label else roles.get(name)
        about = f"; {_comment(about)[0][2:]}" if about else ""
        if name in guessed:
            yield f"{toml_key(name)} = {toml_text(guessed[name])}  # a guess{about}"
        elif name in unmatched:
            yield f'# {toml_key(name)} = ""  # not found{about}'
    if spare:
        yield "# Your other columns:"
        yield from (f"#   {toml_text(name[: 2 * MAX_NAME])}" for name in spare[:_LISTED_COLUMNS])


def _scale_lines(study: Study) -> Iterator[str]:
    described = {name: study.variable(name) for name in study.named_columns}
    if measured := {name: own for name, own in described.items() if own.unit or own.range}:
        yield from (
            "",
            "[scale]  # yours times this is in the study's unit; [offset] is then added",
        )
    for name, own in measured.items():
        ends = own.range and f"from {own.range[0]:g} to {own.range[1]:g}"
        about = _comment("the study expects " + ", ".join(filter(None, [own.unit, ends])))[0]
        yield f"# {toml_key(name)} = 1  {about}"


def study_codes(study: Study) -> dict[str, list[tuple[str, str]]]:
    """List the codes that the study knows in each column, each with its meaning."""
    treated, events = study.arms or study.treated, study.event_values
    control = (study.control or ()) if treated else ["0"]
    censored = (study.censored_values or ()) if events else ["1" if study.censor_column else "0"]
    meanings: dict[str, dict[str, Sequence[str]]] = {
        **{name: {"a category": levels} for name, levels in study.levels.items()},
        **{name: {"selected": codes_in(kept)} for name, kept in (study.where or {}).items()},
        study.treatment: {"treated": treated or ["1"], "control": control},
        study.event_column: {
            "the event": events or ["0" if study.censor_column else "1"],
            "censored": censored,
            "a competing event": study.competing_values or (),
        },
    }
    return {
        name: [(code, meaning) for meaning, own in codes.items() for code in own if code]
        for name, codes in meanings.items()
    }


def _code_lines(study: Study) -> Iterator[str]:
    for name, pairs in study_codes(study).items():
        if pairs:
            yield from ("", f"[codes.{toml_key(name)}]  # your code = the study's, if they differ")
            yield from (
                f'# "your code" = {toml_text(code)}  # {meaning}' for code, meaning in pairs
            )

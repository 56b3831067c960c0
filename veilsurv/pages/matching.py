"""Match an export's columns, codes and units to a study, with the counts that follow."""

import re
import tomllib
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, Self

import tomli_w
from flask import Blueprint, request, url_for
from werkzeug import Response

from site_app.custody.approval import Export
from site_app.custody.editing import change_settings, mapping_keys
from site_app.custody.folder import SiteFolder
from site_app.custody.policy import Policy
from site_app.custody.review import chosen_export
from site_app.reading import SiteMapping, subject_file
from site_app.reading.draft import draft_mapping
from site_app.reading.glance import codes_found
from study_protocol.base.errors import DataError, InputError
from study_protocol.base.files import check_format, file_label, newest_format, write_atomically
from study_protocol.exchange.invitation import Invitation
from study_protocol.plan.study import Study
from veilsurv.approval.blocks import Line, Section, Table
from veilsurv.approval.rows import comparison, describe
from veilsurv.local.checking import check_at_site
from veilsurv.pages import inbox
from veilsurv.pages import mapping_form as form
from veilsurv.pages.choosing import Question, ask
from veilsurv.pages.desk import Options, desk
from veilsurv.pages.screens import action, code_of, go, show, slow

pages = Blueprint("matching", __name__, url_prefix="/invitations/<key>/match")
_READING = "Reading your export"
# The reading's advice is for someone who writes the mapping by hand.
_ADVICE = {
    r"Recode yours under \[codes\..*?\] in the mapping": "Match yours under Codes",
    r"(Did you mean .*\? )?Give your name for it in the mapping, as .*": "Choose it under Columns.",
    r"If it is in another unit, give scale\..*": "Look at it under Units and missing values.",
    r"Name the column as `subject` in the mapping, or set .*": "Choose it under Columns.",
}


@dataclass(frozen=True)
class Matching:
    """The invitation under `key`, with the export and mapping that `site approve` would use.

    `joined` is a subject-level file that an earlier approval named beside its mapping.
    """

    key: str
    site: SiteFolder
    invitation: Invitation
    study: Study
    export: Export
    edition: str
    saved: SiteMapping
    joined: Path | None

    @classmethod
    def of(cls, key: str) -> Self:
        """Read the settings as they are now."""
        site, options = desk().site, desk().options.get(key, Options())
        invitation = Invitation.load(inbox.invitation_file(site, key))
        export, used = chosen_export(site, invitation, options.files)
        data, file = site.data_file(export), export.mapping_file or site.path / "policy.toml"
        saved = site.mapping(export)
        code = code_of(repr((data, file, mapping_keys(saved))))
        joined = None if used == saved else Path(str(subject_file(data, used)))
        return cls(key, site, invitation, invitation.agreement().study, export, code, saved, joined)

    @property
    def data(self) -> Path:
        """The export's file."""
        return self.site.data_file(self.export)

    @property
    def file(self) -> Path:
        """The file that holds the mapping."""
        return self.export.mapping_file or self.site.path / "policy.toml"

    def to_read(self, mapping: SiteMapping) -> SiteMapping:
        """Return the mapping with any subject-level file that an approval would add to it."""
        return mapping.with_subjects(self.joined) if self.joined else mapping

    def save(self, mapping: SiteMapping) -> None:
        """Write the mapping where the commands look for it."""
        keys = mapping_keys(mapping)
        desk().unsaved.pop((self.key, self.edition), None)
        if self.export.mapping_file:
            others = dict.fromkeys(SiteMapping.model_fields.keys() - {"format_version"})
            change_settings(self.file, SiteMapping, others | keys)
        else:
            change_settings(self.file, Policy, {"mapping": keys or None})

    def require_unchanged(self) -> None:
        """Raise `InputError` if the form was drawn from other settings than the present ones."""
        if request.form.get("edition") != self.edition:
            raise InputError(
                "Nothing was saved, because the mapping or the choice of export changed "
                "meanwhile, perhaps in another tab. Here is the mapping as it is now."
            )


@pages.get("")
@slow(_READING)
def match(key: str) -> Response:
    """Show the last choices, or else the saved mapping with a guess for each column it lacks."""
    found = Matching.of(key)
    if (unsaved := desk().unsaved.get((key, found.edition))) is not None:
        return _screen(found, unsaved, {})
    try:
        draft = draft_mapping(found.data, found.study, found.to_read(found.saved))
    except DataError:
        return _screen(found, found.saved, {})
    mapping, guessed = form.with_guesses(found.saved, draft, found.study)
    return _screen(found, mapping, {}, guessed=guessed)


@action(pages, "", _READING, ".match")
def change(key: str) -> Response:
    """Show the counts under the form's mapping, or save it and go on."""
    (found := Matching.of(key)).require_unchanged()
    if "undo" in request.form:
        desk().unsaved.pop((key, found.edition), None)
        return go(url_for(".match", key=key))
    mapping, problems = form.read_form(request.form, found.saved, found.study)
    if problems or "save" not in request.form:
        desk().unsaved[key, found.edition] = mapping
        return _screen(found, mapping, request.form, problems)
    found.save(mapping)
    return go(url_for("approving.read", key=key))


@action(pages, "/text", _READING, ".match")
def as_text(key: str) -> Response:
    """Save a mapping that was typed or pasted whole."""
    (found := Matching.of(key)).require_unchanged()
    text = request.form.get("text", "")
    try:
        check_format(keys := tomllib.loads(text), "The mapping", newest_format(SiteMapping))
        mapping = SiteMapping(**keys)
    except (ValueError, RecursionError) as error:
        problems = (
            error.problems if isinstance(error, InputError) else [f"Not valid TOML: {error}."]
        )
        return _screen(found, found.saved, {"text": text}, problems)
    found.save(mapping)
    return go(url_for(".match", key=key), "Saved the mapping.")


@action(pages, "/export", "Opening the list of files", ".match")
def own_export(key: str) -> Response:
    """Let the steward give this study a file of its own, with a mapping of its own."""
    back = url_for(".match", key=key)

    def chosen(path: Path) -> Response:
        found, path = Matching.of(key), path.resolve()
        file = (
            found.site.path / "mappings" / f"{file_label(path.stem)}-{code_of(str(path))[:8]}.toml"
        )
        if not file.exists():
            file.parent.mkdir(exist_ok=True)
            version = {"format_version": newest_format(SiteMapping)}
            write_atomically(file, tomli_w.dumps(version | mapping_keys(found.saved)))
        options = desk().options.get(key, Options())
        desk().options[key] = replace(options, files=Export(path, file))
        return go(back, f"Once you approve it, this study will read {path.name}.")

    return ask(Question("Choose this study's export", back, chosen), Matching.of(key).data.parent)


@action(pages, "/subjects", "Opening the list of files", ".match")
def subjects(key: str) -> Response:
    """Let the steward name a subject-level file in the mapping, or take it out."""
    found, back = Matching.of(key), url_for(".match", key=key)
    if "remove" in request.form:
        found.save(found.saved.model_copy(update={"subjects": None}))
        return go(back, "No subject-level file is joined now.")

    def chosen(path: Path) -> Response:
        (now := Matching.of(key)).save(now.saved.with_subjects(path))
        return go(back, f"{path.name} is joined to the export now.")

    return ask(Question("Choose the subject-level file", back, chosen), found.data.parent)


def _screen(
    found: Matching,
    mapping: SiteMapping,
    typed: Mapping[str, str],
    slips: Sequence[str] = (),
    guessed: Collection[str] = (),
) -> Response:
    study, reading = found.study, found.to_read(mapping)
    try:
        header = draft_mapping(found.data, study, reading).header
        columns = list(form.column_fields(study, mapping, header))
        values = codes_found(found.data, reading, form.coded_columns(study))
    except DataError:  # the check says why
        header, columns, values = (), [], {}
    site = found.site.card.name
    codes = {
        name: form.code_fields(study, mapping, name, own, site) for name, own in values.items()
    }
    measured = form.measured_columns(study) if header else []
    return show(
        "match",
        typed,
        found=found,
        subjects=subject_file(found.data, reading),
        columns=columns,
        guessed=guessed,
        times=list(form.time_fields(study, mapping, header)) if header else [],
        codes={name: fields for name, fields in codes.items() if fields},
        measures={name: form.measure_fields(study, mapping, name) for name in measured},
        layout=list(form.layout_fields(mapping)),
        text=tomli_w.dumps(mapping_keys(found.saved)),
        is_saved=mapping_keys(mapping) == mapping_keys(found.saved) and not slips,
        **_checks(found, reading, slips),
    )


def _for_the_screen(problem: str, found: Matching) -> str:
    problem = problem.removeprefix(f"{found.site.card.name} ({found.data}): ")
    problem = problem.replace(f"edit {found.site.path / 'policy.toml'}", "change your policy")
    for by_hand, here in _ADVICE.items():
        problem = re.sub(by_hand, here, problem)
    return problem


def _checks(found: Matching, mapping: SiteMapping, slips: Sequence[str]) -> dict[str, Any]:
    """Check as `veilsurv check --site` does, unless a field has a slip."""
    worded = partial(_for_the_screen, found=found)
    if not slips:
        try:
            checked = check_at_site(found.site, found.study, found.invitation, found.data, mapping)
        except InputError as error:
            slips = [*map(worded, error.problems)]
        else:
            rows, expected = describe(checked.cohorts[0], found.study), checked.expectations[0]
            blocks = [*rows.blocks, *comparison(expected, ())]
            tables = (block for block in blocks if isinstance(block, Table))
            notes = [block.text for block in rows.blocks if isinstance(block, Line)]
            return {
                "problems": (),
                "cautions": [worded(f"{own.finding} {own.advice}") for own in checked.mismatches],
                "refusals": [*map(worded, checked.refusals)],
                "counts": Section(rows.title, (*tables,)),
                "notes": [*map(worded, (*notes, *expected.notes, *checked.warnings))],
            }
    return {"problems": slips, "counts": None}

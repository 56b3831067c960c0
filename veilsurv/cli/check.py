"""The command `veilsurv check`, which validates data and previews what would leave a site."""

from argparse import Namespace
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from site_app.custody.approval import Export
from site_app.custody.folder import SiteFolder
from site_app.custody.review import chosen_export
from site_app.reading import SiteMapping
from site_app.reading.draft import draft_mapping
from site_app.review.expectations import unaccepted
from study_protocol.base.errors import InputError
from study_protocol.base.labels import label_key
from study_protocol.base.shell import quoted
from study_protocol.plan.study import Study
from veilsurv.approval.disclosure import sentences
from veilsurv.approval.rows import comparison, describe
from veilsurv.approval.text import blocks_text, section_text
from veilsurv.approval.together import together_sections
from veilsurv.local.checking import Checked, check_at_site, check_files, load_study
from veilsurv.local.federation import Federation
from veilsurv.report.text import bullets


def check(options: Namespace) -> None:
    """Validate the study and the data, and print what would leave each site."""
    study, invitation = load_study(options.study)
    if options.site:
        folder = SiteFolder(options.site)
        file, given, subjects = (
            _own_file(words, folder.card.name)
            for words in (options.data, options.mapping, options.subjects)
        )
        export, mapping = chosen_export(folder, invitation, Export(file, given), subjects)
        data = folder.data_file(export)
        if options.write_mapping:
            return _write_mapping(options.write_mapping, study, data, mapping)
        return _show(check_at_site(folder, study, invitation, data, mapping), options.accept)
    if not options.data:
        raise InputError("Give the data's file, or a site's folder as --site.")
    files = Federation.from_arguments(study, options.data, options.mapping, options.subjects)
    if not options.write_mapping:
        return _show(check_files(files, invitation), options.accept)
    tables = [*files.data.values()] if isinstance(files.data, Mapping) else [files.data]
    if len(tables) > 1:
        raise InputError("A mapping describes one export. Give --write-mapping one site's file.")
    layout = next(reversed([*files.mappings.values()]), None)
    return _write_mapping(options.write_mapping, study, Path(str(tables[0])), layout)


def _own_file(words: Sequence[str], site: str) -> Path | None:
    """Return the one file that is given beside --site, as FILE or as that site's NAME=FILE."""
    if len(words) > 1:
        raise InputError(f"With --site, give that site's one file, not {' and '.join(words)}.")
    for word in words:
        name, named, path = word.partition("=")
        return Path(path if named and label_key(name) == label_key(site) else word).expanduser()
    return None


def _write_mapping(path: Path, study: Study, data: Path, layout: SiteMapping | None) -> None:
    draft = draft_mapping(data, study, layout)
    draft.write(path)
    found = {
        "Under the study's own name": draft.same,
        "Guessed, so check them": [f"{name} = {own!r}" for name, own in draft.guessed.items()],
        "Not found": draft.unmatched,
    }
    print(f"Wrote {path}, from the header of {data}. The rows were not checked.")
    print("\n".join(bullets(f"{what}: {', '.join(own)}." for what, own in found.items() if own)))
    print(f"Edit it, and check again with --mapping {quoted(path)}.")


def _show(found: Checked, accepted: Sequence[str]) -> None:
    """Print what was found, and then raise `InputError` for whatever would stop an approval."""
    stops = found.refusals or unaccepted(found.mismatches, accepted)
    parts = [] if stops else ["No errors."]
    for cohort, expectations in zip(found.cohorts, found.expectations, strict=True):
        rows = describe(cohort, found.study)
        parts.append(f"{rows.title}\n{blocks_text(rows.blocks)}".rstrip())
        parts.append(blocks_text(comparison(expectations, accepted)))
    if found.reading:
        title = "How the file is read, which differential privacy treats as public:"
        parts.append("\n".join([title, *bullets(found.reading)]))
    for role, disclosure in found.leaving.items():
        parts.append("\n".join([f"What would leave {role}:", *bullets(sentences(disclosure))]))
    parts += (section_text(own) for each in found.together for own in together_sections(each))
    if found.warnings:
        parts.append("\n".join(["Warnings:", *bullets(found.warnings)]))
    with suppress(BrokenPipeError):  # as with `| head`, which must not hide a failure
        print("\n\n".join(parts), flush=True)
    found.require(accepted)

"""The details behind the first screen: every setting, key, count and statistic, in exact terms."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import tomli_w

from site_app.custody.review import Review
from site_app.reading import describe_mapping, is_private_source
from site_app.reading.inferred import describe_inferred
from study_protocol.exchange.roster import Agreement
from study_protocol.plan.study import Study
from veilsurv.approval.amendments import amendment_section
from veilsurv.approval.blocks import Line, Listing, Section, local, section
from veilsurv.approval.disclosure import message_sentences, statistic_lines
from veilsurv.approval.exposure import exposure_sentences
from veilsurv.approval.roster import roster
from veilsurv.approval.rows import comparison, describe
from veilsurv.approval.together import together_sections

_NO_RULES = {"format_version", "data", "mapping"}


def details(review: Review, agreement: Agreement, accepted: Sequence[str]) -> Iterator[Section]:
    """Yield the sections of the details. Those that do not apply are empty."""
    study, leaving = agreement.study, review.disclosure
    yield section("The study's settings", [_listing(study.settings())])
    rules = review.folder.policy.model_dump(mode="json", exclude=_NO_RULES, exclude_none=True)
    yield section("This site's policy", [_listing(rules)])
    yield section("The roster", roster(review.invitation))
    yield from map(amendment_section, review.amendments)
    yield section("What approving newly allows", review.newly_allowed)
    yield section("How the rows are read", _reading(review, study))
    rows = describe(review.cohort, study)
    expected = comparison(review.expectations, accepted)
    yield section("This site's rows", [*local([rows.title]), *rows.blocks, *expected])
    said: list[Line | str] = [*statistic_lines(leaving), *message_sentences(leaving)]
    yield section("What would leave this site, in technical terms", said)
    yield from together_sections(review.together) if review.together else ()
    if review.exposure:
        title = "The sources have changed, and two results would subtract"
        yield section(title, exposure_sentences(review.exposure))


def _listing(settings: Mapping[str, Any]) -> Listing:
    """List settings as TOML, each list on one line."""
    keys = {key: value for key, value in settings.items() if value not in ([], {})}
    text = tomli_w.dumps(keys).replace("[\n    ", "[").replace(",\n    ", ", ")
    return Listing(tuple(text.replace(",\n]", "]").splitlines()))


def _reading(review: Review, study: Study) -> Iterator[Line | str]:
    folder, export = review.folder, review.export
    yield Line(
        f"From {folder.data_file(export)}, with the mapping in "
        f"{export.mapping_file or folder.path / 'policy.toml'} as it is now.",
        outside="",
    )
    yield f"The study analyses, selects or identifies rows by: {', '.join(study.named_columns)}."
    if export.fixed:
        yield from local(describe_mapping(export.fixed))
        if is_private_source(study, folder.card.name):
            yield from local([describe_inferred(study, folder.mapping(export), export.fixed)])
    yield "The approval holds for these rows alone. If they change, the site refuses."

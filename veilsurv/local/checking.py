"""Checking exports against a study or an invitation. It changes nothing and sends nothing."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from site_app.cohort import Cohort
from site_app.custody import deadlines
from site_app.custody.disclosure import Disclosure
from site_app.custody.folder import SiteFolder
from site_app.custody.policy import Policy
from site_app.custody.review import require_card
from site_app.custody.together import Together
from site_app.reading import (
    EVERY_SITE,
    SiteMapping,
    describe_mapping,
    is_private_source,
    read_site,
    settle_mapping,
    sites_in,
)
from site_app.reading.mapping import entry
from site_app.review.expectations import (
    Expectations,
    Mismatch,
    compare,
    require_accepted,
    unread_variables,
)
from site_app.review.readiness import check_rows
from study_protocol.base.errors import InputError, gathering, suggest
from study_protocol.base.files import read_toml
from study_protocol.base.labels import label_key
from study_protocol.exchange.invitation import Invitation
from study_protocol.exchange.refusals import Refused
from study_protocol.exchange.roster import Agreement
from study_protocol.plan.study import Study
from veilsurv.local.federation import Federation


@dataclass(frozen=True)
class Checked:
    """What a check found in rows that could be read.

    `expectations` go with the `cohorts`. `reading` says how a private source's file is read.
    `leaving` has what would leave "the target" and "a source", for the roles that were checked.
    `refusals` are the rules of the site's own policy that the study breaks.
    """

    study: Study
    cohorts: tuple[Cohort, ...]
    expectations: tuple[Expectations, ...]
    leaving: Mapping[str, Disclosure]
    warnings: tuple[str, ...]
    reading: tuple[str, ...] = ()
    refusals: tuple[str, ...] = ()
    together: tuple[Together, ...] = ()  # the first site's further analyses, if the sites are known

    @property
    def mismatches(self) -> list[Mismatch]:
        """Every site's gross mismatches with the study."""
        return [mismatch for own in self.expectations for mismatch in own.mismatches]

    def require(self, accepted: Collection[str] = ()) -> None:
        """Raise `InputError` for whatever would stop `approve`, given these accepted codes."""
        problems = [*self.refusals]
        with gathering(problems):
            require_accepted(self.mismatches, accepted)
        if problems:
            raise InputError(*problems)


def load_study(path: Path) -> tuple[Study, Invitation | None]:
    """Read a study's file, or an invitation with the study in it."""
    if not {"study", "sites"} <= read_toml(path).keys():
        return Study.load(path), None
    invitation = Invitation.load(path)
    return invitation.agreement().study, invitation


def check_files(federation: Federation, invitation: Invitation | None = None) -> Checked:
    """Check one site's file or every site's, and warn of what the default policy would refuse."""
    study, agreement = federation.study, invitation.agreement() if invitation else None
    if (alone := _one_site(federation)) is None:
        federation.check()
        cohorts, warnings = federation.cohorts, federation.policy_warnings()
        warnings += [
            f"{name!r} would be skipped: {own.cause}" for name, own in federation.unfit().items()
        ]
        found = _checked(study, cohorts, len(cohorts) - bool(study.target), Policy(), warnings)
        return _with_further(found, [cohort.name for cohort in cohorts], Policy())
    name, path = alone
    if agreement and label_key(name) not in map(label_key, agreement.sites):
        raise InputError(
            f"The invitation has no site {name!r}, only {', '.join(agreement.sites)}. Give the "
            "site's folder as --site, or its file as NAME=FILE."
        )
    found = _check_site(study, agreement, name, path, _mapping_of(federation, name), Policy())
    warnings = [
        f"The default policy would refuse: {breach}. To apply this site's own, give --site."
        for breach in _breaches(Policy(), study, agreement, found.cohorts[0])
    ]
    if not agreement and "the target" not in found.leaving and not study.survey:
        warnings.append(f"Checked as a source. If this is the target, write {study.target}=FILE.")
    return replace(found, warnings=(*found.warnings, *warnings))


def check_at_site(
    folder: SiteFolder,
    study: Study,
    invitation: Invitation | None,
    data: Path,
    mapping: SiteMapping,
) -> Checked:
    """Check a site's export, and hold the study against that site's own policy and budget."""
    if agreement := invitation.agreement() if invitation else None:
        require_card(folder, agreement)
    policy = folder.policy
    found = _check_site(study, agreement, folder.card.name, data, mapping, policy)
    if agreement:
        breaches = folder.breaches(agreement, found.cohorts[0])
    else:
        breaches = _breaches(policy, study, None, found.cohorts[0])
        breaches += policy.budget_breaches(study, folder.ledger.spent())
    advice = f"Tell the coordinator, or edit {folder.path / 'policy.toml'}."
    refusals = (f"This site would refuse: {breach}. {advice}" for breach in breaches)
    late = deadlines.objections(folder, invitation) if invitation else ()
    return replace(found, refusals=(*refusals, *(f"This site would refuse: {why}" for why in late)))


def _sources(study: Study, agreement: Agreement | None) -> int | None:
    """Count the sources, if a roster or the study names them."""
    if agreement:
        return agreement.hidden_among
    return None if study.sources is None else len(study.sources)


def _is_target(study: Study, cohort: Cohort) -> bool:
    return label_key(cohort.name) == label_key(study.target) and not study.survey


def _breaches(
    policy: Policy, study: Study, agreement: Agreement | None, cohort: Cohort
) -> list[Refused]:
    sources, is_target = _sources(study, agreement), _is_target(study, cohort)
    return [
        *policy.study_breaches(
            study, policy.min_sources if sources is None else sources, is_target=is_target
        ),
        *policy.data_breaches(study, cohort, is_target=is_target),
    ]


def _check_site(
    study: Study,
    agreement: Agreement | None,
    name: str,
    path: Path,
    given: SiteMapping | None,
    policy: Policy,
) -> Checked:
    # The strict reading comes first, so that a private source's faults stop the check too.
    settled, private = settle_mapping(path, study, name, given), is_private_source(study, name)
    cohort = read_site(path, study, name, settled if private else given)
    if _is_target(study, cohort) or study.survey:
        check_rows([cohort], study, at_site=True)
    found = _checked(study, [cohort], _sources(study, agreement), policy, [])
    found = replace(found, reading=tuple(describe_mapping(settled)) if private else ())
    named = (study.target, *study.sources) if study.sources else ()
    return _with_further(found, agreement.sites if agreement else named, policy)


def _with_further(found: Checked, sites: Sequence[str], policy: Policy) -> Checked:
    """Add the first site's part in the study's further analyses, if it is one of the `sites`."""
    study, cohort, main = found.study, found.cohorts[0], next(iter(found.leaving.values()))
    if not (study.has_further and cohort.name in sites):
        return found
    return replace(found, together=(Together.of(study, sites, cohort, policy, main),))


def _checked(
    study: Study, cohorts: list[Cohort], sources: int | None, policy: Policy, warnings: list[str]
) -> Checked:
    leaving = {}
    if _is_target(study, cohorts[0]):
        leaving["the target"] = Disclosure.of_target(study, cohorts[0])
    if len(cohorts) > len(leaving):
        leaving["a site" if study.survey else "a source"] = Disclosure.of_source(
            study, sources, policy.min_sources
        )
    expectations = tuple(compare(cohort, study) for cohort in cohorts)
    said = (*warnings, *study.wording_notes, *unread_variables(study))
    return Checked(study, tuple(cohorts), expectations, leaving, said)


def _one_site(federation: Federation) -> tuple[str, Path] | None:
    """Return the site's name and file, if the data is one site's own."""
    data = federation.data
    if isinstance(data, Mapping):
        name, path = next(iter(data.items()))
        return (name, Path(str(path))) if len(data) == 1 else None
    path = Path(str(data))
    own, common = federation.mappings.keys() - {EVERY_SITE}, federation.mappings.get(EVERY_SITE)
    if len(own) == 1 and (common is None or common == SiteMapping(subjects=common.subjects)):
        return own.pop(), path
    names = sites_in(path, federation.study, common)
    return None if len(names) > 1 else ((names or [path.stem])[0], path)


def _mapping_of(federation: Federation, name: str) -> SiteMapping | None:
    for other in federation.mappings.keys() - {EVERY_SITE}:
        if label_key(other) != label_key(name):
            raise InputError(f"No data is given for the site {other!r}.{suggest(other, [name])}")
    return entry(federation.mappings, name) or federation.mappings.get(EVERY_SITE)

"""What the default policy would refuse in a study, as far as that shows without any row."""

from site_app.custody.policy import Policy
from study_protocol.plan.study import Study


def default_refusals(study: Study, sources: int) -> list[str]:
    """Return a sentence for each rule that a new site's policy.toml would refuse the study by."""
    roles: dict[str, list[str]] = {}
    for role, is_target in (("the target", True), ("each source", False)):
        for breach in Policy().study_breaches(study, sources, is_target=is_target):
            roles.setdefault(str(breach), []).append(role)
    return [
        f"With the default policy {own[0] if len(set(own)) == 1 else 'every site'} would refuse: "
        f"{breach}."
        for breach, own in roles.items()
    ]

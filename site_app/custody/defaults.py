"""What the default policy would refuse in a study, as far as that shows without any row."""

from site_app.custody.policy import Policy
from site_app.custody.screening import plan_breaches
from study_protocol.exchange.roster import Agreement


def default_refusals(agreement: Agreement) -> list[str]:
    """Return a sentence for each rule that a new site's policy.toml would refuse the study by."""
    refusing: dict[str, list[str]] = {}
    for site in agreement.sites:
        for breach in plan_breaches(Policy(), agreement.plan(), site):
            refusing.setdefault(str(breach), []).append(site)
    groups = {
        (agreement.target,): "the target",
        tuple(agreement.sources): "each source",
        tuple(agreement.sites): "every site",
    }
    return [
        f"With the default policy {groups.get(tuple(sites), ', '.join(sites))} would refuse: "
        f"{breach}."
        for breach, sites in refusing.items()
    ]

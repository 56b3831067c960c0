"""What would leave a site under a study, and who would see it, in plain sentences."""

from site_app.cohort import Cohort
from site_app.estimation.target import shared_encoding
from site_app.models.shared import PIECES
from study_protocol.inference.terms import term_count
from study_protocol.plan.quantities import Quantities
from study_protocol.plan.study import Study

FEW_SOURCES = 3  # up to this many, the sums may be solvable for one source (docs/security.md)


def leaving_target(study: Study, cohort: Cohort) -> list[str]:
    quantities = len(Quantities.of(study))
    folds = ", and the same with each of 5 folds left out or held out" * study.cross_validated
    encoding = shared_encoding(cohort, study)
    described = [
        f"{code.name} (categories {', '.join(code.levels)})"
        if code.levels
        else f"{code.name} (mean, SD{', median' * (study.missing == 'impute')})"
        for code in encoding.codes
    ]
    return [
        f"To the coordinator, readable: this site's own estimate and three variance terms for each "
        f"of {quantities} quantities{folds}, and three critical values for the bands. Every site "
        f"then gets the estimates. Curves at {len(study.times)} times show roughly how many events "
        "fell between them.",
        "To each source, sealed from the coordinator: the covariates "
        f"{'; '.join(described) or '(none)'}; "
        f"the mean and SD of {len(encoding.columns)} encoded columns; for each arm as many Cox "
        f"coefficients and a hazard in at most {PIECES} pieces of {study.min_cell} or more events "
        f"(one piece if there are fewer); and four numbers for each quantity{folds}.",
        "Differential privacy does not cover the target's participants.",
    ]


def leaving_source(study: Study, sources: int | None) -> list[str]:
    among = "the sources" if sources is None else f"the {sources} sources"
    sentences = [
        "To the coordinator: a one-time public key share, one partial decryption, and "
        f"{term_count(study):,} numbers, encrypted and masked, that say how far this site is from "
        f"the target at {len(study.times)} times and for RMST, and how precisely.",
        f"The coordinator can read only their sum over {among}. Every site gets the result.",
    ]
    if sources == 1:
        sentences[1] = "This is the only source, so the coordinator reads these very numbers."
    elif sources is not None and sources <= FEW_SOURCES:
        sentences.append(
            f"With only {sources} sources, the sums may be solvable for a single source's "
            "values, and the sites' sizes can tell whose they are."
        )
    if study.publish_weights:
        sentences.append("To the coordinator, readable and by name: this site's weights.")
    if study.private:
        sentences.append(
            f"All of it derives from noisy sums. Each run spends epsilon = {study.epsilon:g} and "
            f"delta = {study.delta:g}; the number of rows counts as public."
        )
    else:
        sentences.append(
            "No noise is added: someone who knows every other row can tell from the sums whether "
            "a person took part."
        )
    return sentences

"""The result of one analysis, however it was run."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import pandas as pd

from site_app.review.diagnostics import SiteDiagnostics
from study_protocol.base.files import newest_format
from study_protocol.base.records import Array
from study_protocol.inference.analysis_plan import AnalysisPlan
from study_protocol.inference.results import Band, Estimates, Fusion
from study_protocol.plan.analyses import MAIN
from study_protocol.plan.study import Study
from veilsurv.output import storage
from veilsurv.output.run_record import RunRecord
from veilsurv.report.outline import Listing
from veilsurv.report.renderer import Renderer
from veilsurv.report.score_file import SCORE_FILE, score_file
from veilsurv.report.view import Context, ResultView
from veilsurv.results import tables

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Comparators = tuple[Mapping[str, Estimates], Mapping[str, Band]]
_TABLES = (
    "estimates",
    "weights",
    "bands",
    "tipping",
    "consistency",
    "tests",
    "dropout",
    "participants",
)
_DIAGNOSTICS_FORMAT = 3


@dataclass(frozen=True)
class Local:
    """What is known of an analysis only where its rows are. `cause` is why it was skipped."""

    diagnostics: Sequence[SiteDiagnostics] = ()
    comparators: Comparators = ({}, {})
    cause: str = ""


def _always(study: Study) -> tuple[str, ...]:
    """Name the tables that a result has even if they are empty."""
    return ("participants",) if study.survey else _TABLES[:3]


def plan_of(run: RunRecord, fusion: Fusion) -> AnalysisPlan:
    """Return the analyses of the run that gave `fusion`."""
    without = run.attestation.without if run.attestation else ()
    categories = fusion.further.categories if fusion.further else {}
    return AnalysisPlan.of(run.study, run.sites, without, categories).as_in(fusion)


@dataclass(frozen=True, eq=False, repr=False)
class Result(ResultView):
    """Estimates with what is needed to read them.

    - `estimates`: method, estimand, time, estimate, se, lower, upper, p_value, borrowed.
      A ratio that is not estimable is NaN, and only contrasts have a p-value.
    - `weights`: site, estimand, time, weight, for the sources whose weights are known here.
    - `bands`: method, estimand, time, lower, upper; simultaneous over the reporting times.
    - `tipping`: bias_bound, estimate, lower, upper, borrowed, for the primary result.
    - `consistency`: the target beside all regions, if `methods` has "overall".
    - `dropout`: hazard_factor, estimate, lower, upper, if the study has `dropout_hazards`.
    - `tests`: test, method, chi_square, p_value, regions, reason, with a hazard ratio or
      competing events.
    - `participants`: group, site, section, variable, level, arm, time, statistic, value, lower,
      upper, with `describe`. A survey has only this table and `score`.
    - `diagnostics`: by site, for the sites whose rows were on this machine.
    - `analyses`: the `Result` of each further analysis, by name. `skipped` says why any is not.

    With `arms` in the study, each table ends with a column `arm`.
    """

    @classmethod
    def assemble(
        cls,
        run: RunRecord,
        fusion: Fusion,
        weights: Mapping[str, Array],
        diagnostics: Sequence[SiteDiagnostics] = (),
        comparators: Comparators = ({}, {}),
        local: Mapping[str, Local] | None = None,
    ) -> Self:
        """Build a result's tables from the fusion, the sources' weights and the comparators.

        With further analyses, each site's `weights` are those of all of them, and `local` has
        what else is known of each on this machine.
        """
        known = {MAIN: Local(diagnostics, comparators), **(local or {})}
        if run.study.survey:
            described = tables.participants(fusion.participants)
            return cls(
                run, pd.DataFrame(), pd.DataFrame(), pd.DataFrame(), {}, participants=described
            )
        if fusion.further is None:
            main = known[MAIN]
            return cls._of_one(run, fusion, weights, main.diagnostics, main.comparators)
        plan, results = plan_of(run, fusion), {}
        for analysis, own in plan.parts(fusion):
            name, extra = analysis.name, known.get(analysis.name, Local())
            slot = plan.weight_slots[name]
            theirs = {site: weights[site][slot] for site in analysis.sources if site in weights}
            record = run if name == MAIN else run.of_analysis(analysis.study, analysis.sites)
            results[name] = cls._of_one(record, own, theirs, extra.diagnostics, extra.comparators)
        listings = tuple(
            Listing(
                **{key: getattr(analysis, key) for key in ("name", "kind", "variable", "level")},
                skipped=plan.skipped.get(name),
                cause=known.get(name, Local()).cause,
                blocked=fusion.further.blocked.get(name),
            )
            for name, analysis in plan.analyses.items()
            if name != MAIN
        )
        return results.pop(MAIN)._listing(listings, results)

    def _listing(self, listings: Sequence[Listing], results: Mapping[str, Any]) -> Self:
        context = self.context.model_copy(update={"analyses": tuple(listings)})
        ran = {found.name: results[found.name] for found in listings if not found.skipped}
        return replace(self, context=context, analyses=ran)

    def without_other_targets(self) -> Self:
        """Return the result that the study would give without its key `targets`."""
        kept = [found for found in self.context.analyses if found.kind != "target"]
        alone = self.annotated(study=self.study.replace(targets=None))
        return alone._listing(kept, self.analyses)

    @classmethod
    def _of_one(
        cls,
        run: RunRecord,
        fusion: Fusion,
        weights: Mapping[str, Array],
        diagnostics: Sequence[SiteDiagnostics],
        comparators: Comparators,
    ) -> Self:
        study, (estimates, bands) = run.study, comparators
        methods = {"fed": fusion.fed, "target": fusion.target, **fusion.others, **estimates}
        return cls(
            run=run,
            estimates=tables.estimates(study, methods),
            weights=tables.weights(study, weights),
            bands=tables.bands(study, {**fusion.bands, **bands}),
            diagnostics={found.site: found for found in diagnostics},
            tipping=tables.tipping(study, fusion.tipping),
            consistency=tables.consistency(study, fusion.consistency),
            tests=tables.score_tests(study, fusion.tests),
            dropout=tables.dropout(study, fusion.dropout),
            participants=tables.participants(fusion.participants),
            context=Context(
                dropouts=tuple(own.dropouts for own in fusion.dropout),
                counts=fusion.counts,
                bound_contradicted=fusion.bound_contradicted,
                least_bound=fusion.least_bound,
                level_contradicted=fusion.level_contradicted,
                lenders=fusion.lenders,
            ),
        )

    def annotated(self, **changes: Any) -> Self:
        """Return a copy with fields of `run` changed. The date and caption reach every analysis."""
        shared = {key: changes[key] for key in changes.keys() & {"finished", "caption"}}
        analyses = {name: own.annotated(**shared) for name, own in self.analyses.items()}
        return replace(self, run=self.run.model_copy(update=changes), analyses=analyses)

    @property
    def subgroups(self) -> pd.DataFrame:
        """The primary result in each of the study's `subgroups`, with tests of interaction.

        Its columns are variable, level, method, rows, events, estimate, lower, upper and
        p_interaction. A skipped level's numbers are empty. The methods that borrow have the
        target's counts and test.
        """
        from veilsurv.report.subgroups import table

        return table(self)

    def summary(self) -> str:
        """Return the conclusion in words, and the main tables."""
        from veilsurv.report.text import summary

        return summary(self)

    def __repr__(self) -> str:
        return self.summary()

    @property
    def figures(self) -> tuple[str, ...]:
        """The names that `plot` takes for this result."""
        from veilsurv.report.figures import charts

        return tuple(charts(self))

    def plot(self, name: str = "curves") -> "Figure":
        """Draw one of `figures`, as a matplotlib figure."""
        from veilsurv.report.figures import charts, draw

        return draw(charts(self), name)

    def data_files(self) -> dict[str, bytes]:
        """Return the files that `load` reads, by name."""
        sites = [found.model_dump(mode="json") for found in self.diagnostics.values()]
        present = [n for n in _TABLES if n in _always(self.study) or len(getattr(self, n))]
        present += ["subgroups"] if self.study.subgroups and not self.study.survey else []
        further = {
            f"{folder}/{file}": content
            for name, folder in self.folders.items()
            for file, content in storage.with_manifest(self.analyses[name].data_files()).items()
        }
        return {
            **further,
            **({SCORE_FILE: score_file(self).encode()} if self.score else {}),
            **{f"{name}.csv": storage.to_csv(getattr(self, name)) for name in present},
            "context.json": storage.to_json(self.context.model_dump(mode="json")),
            "diagnostics.json": storage.to_json(
                {"format_version": _DIAGNOSTICS_FORMAT, "sites": sites}
            ),
            "run.json": storage.to_json(self.run.model_dump(mode="json", exclude_none=True)),
        }

    def files(self) -> dict[str, bytes]:
        """Return every file that `save` writes, by name."""
        with Renderer() as renderer:
            return self.files_from(renderer)

    def files_from(self, renderer: Renderer | None) -> dict[str, bytes]:
        """Return what `files` does, with the figures that `renderer` draws, or with none."""
        from veilsurv.report.page import report_files

        return report_files(self, renderer) | self.data_files()

    def save(self, dir: str | os.PathLike[str], *, figures: bool = True) -> Path:
        """Write the tables, report.html, report-tables.docx and the figures, replacing an earlier
        result there. `figures=False` leaves out the figures, which take most of the time."""
        storage.write_folder(Path(dir), self.files() if figures else self.files_from(None))
        return Path(dir)

    @classmethod
    def load(cls, dir: str | os.PathLike[str]) -> Self:
        """Read what `save` or a run wrote."""
        folder = Path(dir)
        run = RunRecord.model_validate(storage.read_json(folder, "run.json"))
        listed = storage.listed_files(folder)
        parts: dict[str, Any] = {
            "tipping": tables.tipping(run.study, ()),
            "dropout": tables.dropout(run.study, ()),
            "tests": tables.score_tests(run.study, ()),
            "participants": tables.participants(()),
            "consistency": tables.consistency(run.study, None),
        }
        parts |= {name: pd.DataFrame() for name in _TABLES[:3]}
        for name in (n for n in _TABLES if n in _always(run.study) or f"{n}.csv" in listed):
            parts[name] = storage.from_csv(storage.read_file(folder, f"{name}.csv"))
        if "context.json" in listed:
            parts["context"] = Context.model_validate(
                storage.read_json(folder, "context.json", newest_format(Context))
            )
        sites = storage.read_json(folder, "diagnostics.json", _DIAGNOSTICS_FORMAT)["sites"]
        diagnostics = {found["site"]: SiteDiagnostics.model_validate(found) for found in sites}
        main = cls(run, diagnostics=diagnostics, **parts)
        return replace(
            main, analyses={n: cls.load(folder / own) for n, own in main.folders.items()}
        )

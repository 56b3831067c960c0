"""docs/r.md, run in R as it stands, and then R's column types against the same rows in Python."""

import os
import re
import shutil
import subprocess
import sys

import pandas as pd
import pytest

import veilsurv
from tests.helpers import ROOT

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("R")]
AFTER_THE_PAGE = """
write.csv(trial, "trial.csv", row.names = FALSE)
write.csv(result$estimates, "estimates.csv", row.names = FALSE)
for (table in result[c("estimates", "weights", "bands", "tipping", "consistency")]) {
  stopifnot(identical(class(table), "data.frame"), nrow(table) > 0)
  text <- names(table) %in% c("method", "estimand", "site")
  stopifnot(vapply(table, class, "") == ifelse(text, "character", "numeric"))
}
stopifnot(anyNA(result$estimates$p_value), !any(is.nan(result$estimates$p_value)))

whole <- do.call(veilsurv_fit, c(keys, list(
  score = survey$score, targets = "all", subgroups = list(stage = c(), age = 60),
  analyses = list(list(name = "By stage alone", score = FALSE, covariates = "stage"))
)))
region <- function(size) list(size = size, control_risk = 0.45, hazard_ratio = 0.7)
planned <- veilsurv_plan(
  study = list(target = "Japan", horizon = 24, times = 24), follow_up = c(18, 36), factors = 1,
  regions = list(Japan = region(300), Europe = region(700)), replicates = 50
)
write.csv(survey$participants, "participants.csv", row.names = FALSE)
write.csv(whole$subgroups, "subgroups.csv", row.names = FALSE)
write.csv(whole$analyses[["By stage alone"]]$estimates, "by_stage.csv", row.names = FALSE)
write.csv(planned$characteristics, "characteristics.csv", row.names = FALSE)
stopifnot(is.character(whole$subgroups$level), nrow(whole$skipped) == 0, nrow(planned$size) == 0)
stopifnot(identical(tail(names(whole$analyses), 2), c("Brazil", "Europe")))

odd <- trial[c("region", "age", "stage", "randomised", "died", "last_seen")]
odd$active <- trial$arm == "active"
odd$group <- rep(c("\u00e9t\u00e9", "NA"), length.out = n)
odd$unused <- matrix(1, n, 2)
odd$died[1] <- odd$last_seen[2] <- odd$stage[3] <- odd$group[4] <- odd$active[6] <- NA
write.csv(odd, "odd.csv", row.names = FALSE, na = "", fileEncoding = "UTF-8")
writeLines(c('target = "Japan"', 'start = "randomised"', 'end = "last_seen"', 'event = "died"',
             'treatment = "active"', 'covariates = ["age", "stage", "group"]', 'horizon = 365',
             'times = [365]', 'missing = "drop"'), "odd.toml")
by_site <- veilsurv_fit(split(odd, odd$region), study = "odd.toml", site = "region", seed = 3)
write.csv(by_site$estimates, "by_site.csv", row.names = FALSE)
stopifnot(nrow(by_site$consistency) == 0, is.character(by_site$consistency$estimand))

odd$elapsed <- odd$last_seen - odd$randomised
odd$randomised <- as.POSIXct(format(odd$randomised), tz = "Asia/Tokyo")
odd$last_seen <- as.POSIXct(format(odd$last_seen), tz = "Asia/Tokyo")
odd$kept <- "Y"
again <- function(...) veilsurv_fit(odd, study = "odd.toml", site = "region", seed = 3L, ...)
stopifnot(
  all.equal(again(where = c(kept = "Y"), target = factor("Japan"))$estimates, by_site$estimates),
  all.equal(again(time = "elapsed", start = NULL, end = NULL)$estimates, by_site$estimates),
  grepl("Did you mean 'horizon'", tryCatch(again(horizen = 1), error = conditionMessage)),
  grepl("holds lists", tryCatch(again(covariates = "unused"), error = conditionMessage)),
  grepl("Name every", tryCatch(veilsurv_fit(odd, "odd.toml"), error = conditionMessage))
)
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    probe = ["Rscript", "-e", "loadNamespace('reticulate')"]
    if not shutil.which("Rscript") or subprocess.run(probe, capture_output=True).returncode:
        give_up = pytest.fail if os.environ.get("VEILSURV_REQUIRE_ALL") else pytest.skip
        give_up("R with reticulate is not installed")
    folder = tmp_path_factory.mktemp("r")
    page = re.findall(r"^```r\n(.*?)^```", (ROOT / "docs/r.md").read_text("utf-8"), re.M | re.S)
    (folder / "page.R").write_text("\n".join([*page, AFTER_THE_PAGE]), "utf-8")
    environment = os.environ | {"RETICULATE_PYTHON": sys.executable, "LC_ALL": "C.UTF-8"}
    command = ["Rscript", "--vanilla", "page.R"]
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    (folder / "printed.txt").write_text(done.stdout)
    return folder


def assert_same(path, result):
    pd.testing.assert_frame_equal(pd.read_csv(path), result.estimates, check_dtype=False, rtol=1e-9)


def test_the_page_gives_pythons_numbers(folder):
    saved = veilsurv.Result.load(folder / "japan")
    assert saved.study.levels == {"stage": ("1", "2", "3")}
    assert_same(folder / "estimates.csv", veilsurv.fit(folder / "trial.csv", saved.study))
    assert saved.summary().splitlines()[0] in (folder / "printed.txt").read_text()


def test_the_survey_the_further_analyses_and_the_plan_give_pythons_numbers(folder):
    def assert_saved(name, table):
        saved = (
            pd.read_csv(folder / name)
            .select_dtypes("number")
            .drop(columns="level", errors="ignore")
        )
        assert len(saved.columns) > 0
        pd.testing.assert_frame_equal(saved, table[saved.columns].astype(float), check_dtype=False)

    data, study = folder / "trial.csv", veilsurv.Result.load(folder / "japan").study
    keys = study.settings()
    keys = {key: keys[key] for key in keys.keys() - {"times", "methods"}}
    survey = veilsurv.survey(data, **keys)
    assert_saved("participants.csv", survey.participants)
    by_stage = veilsurv.fit(data, **keys | {"covariates": ["stage"]})
    assert_same(folder / "by_stage.csv", by_stage)
    keys |= {"covariates": [], "levels": {}, "subgroups": {"stage": [], "age": [60]}}
    assert_saved("subgroups.csv", veilsurv.fit(data, **keys, score=survey.score).subgroups)
    region = {"control_risk": 0.45, "hazard_ratio": 0.7}
    planned = veilsurv.plan(
        {"study": {"target": "Japan", "horizon": 24, "times": [24]}, "follow_up": [18, 36]},
        regions={"Japan": region | {"size": 300}, "Europe": region | {"size": 700}},
        factors=[1],
        replicates=50,
        jobs=1,
    )
    assert_saved("characteristics.csv", planned.characteristics)


def test_every_kind_of_na_is_missing(folder):
    keys = {"site": "region", "seed": 3, "levels": {"stage": [1, 2, 3]}}
    expected = veilsurv.fit(folder / "odd.csv", folder / "odd.toml", **keys)
    assert_same(folder / "by_site.csv", expected)
    assert sum(arm.rows for site in expected.diagnostics.values() for arm in site.arms) == 900 - 7

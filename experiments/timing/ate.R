# Times riskRegression's doubly robust `ate`: Rscript ate.R ROWS.csv TIME...
# It prints its CPU seconds without and with starting R and its libraries, and its peak MB.
suppressMessages({library(survival); library(riskRegression)})
data.table::setDTthreads(1)
words <- commandArgs(trailingOnly = TRUE)
cpu <- function() sum(proc.time()[c("user.self", "sys.self")])

started <- cpu()
rows <- transform(data.table::fread(words[1], data.table = FALSE), arm = factor(arm))
event <- coxph(Surv(time, event) ~ strata(arm) * (X1 + X2 + X3), rows, x = TRUE)
censoring <- coxph(Surv(time, event == 0) ~ strata(arm) * (X1 + X2 + X3), rows, x = TRUE)
propensity <- glm(arm ~ X1 + X2 + X3, binomial, rows)
# Like veilsurv's, these standard errors take the models as known. `ate`'s default is far slower.
found <- ate(event, propensity, censoring, data = rows, times = as.numeric(words[-1]),
             estimator = "AIPTW", known.nuisance = TRUE, verbose = FALSE)
ended <- cpu()

kilobytes <- as.numeric(gsub("\\D", "", grep("^VmHWM", readLines("/proc/self/status"), value = TRUE)))
cat(ended - started, ended, kilobytes * 1024 / 1e6, "\n")
write.csv(with(found$diffRisk, data.frame(time, estimate = -estimate, se)), "ate.csv")

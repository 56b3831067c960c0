# Remakes the three tables beside it with survival and metafor: Rscript make.R
suppressMessages({library(survival); library(metafor)})
set.seed(17)

# The first region's prediction. metafor's default threshold is absolute, so it is scaled here.
shrunk <- function(yi, vi) {
  control <- list(threshold = 1e-10 * min(vi), stepadj = 0.5, maxiter = 1e5)
  model <- rma(yi, vi, method = "REML", control = control)
  found <- blup(model)
  data.frame(tau2 = model$tau2, estimate = found$pred[1], se = found$se[1],
             lower = found$pi.lb[1], upper = found$pi.ub[1])
}

# Sets of estimates with standard errors from about 1e-4 to 1, and from no heterogeneity to much.
cases <- expand.grid(regions = c(2, 3, 6, 20), se = 10^(-4:0), tau = c(0, 0.7, 1.5))
sets <- lapply(seq_len(nrow(cases)), function(at) with(cases[at, ], {
  vi <- signif((se * exp(rnorm(regions, 0, 0.5)))^2, 6)
  yi <- signif(rnorm(regions, 2 * se, sqrt(vi + (tau * se)^2)), 6)
  data.frame(yi = paste(yi, collapse = " "), vi = paste(vi, collapse = " "), shrunk(yi, vi))
}))
write.csv(do.call(rbind, sets), "sets.csv", row.names = FALSE, quote = FALSE)

# A trial in whole weeks, with strata, whose regions differ in their effect.
sizes <- c(A = 80, B = 130, C = 100, D = 120, E = 70)
trial <- data.frame(site = rep(names(sizes), sizes), arm = 0:1, stage = rbinom(sum(sizes), 1, 0.4))
effect <- c(A = 0.2, B = -0.9, C = -0.2, D = -0.7, E = 0.1)[trial$site]
event <- rexp(nrow(trial), 0.03 * exp(effect * trial$arm + 0.6 * trial$stage))
leaving <- pmin(rexp(nrow(trial), 0.005), 52)
trial$time <- ceiling(pmin(event, leaving))
trial$event <- as.integer(event <= leaving)
write.csv(trial, "trial.csv", row.names = FALSE, quote = FALSE)

cox <- function(rows) {
  model <- coxph(Surv(time, event) ~ arm + strata(site, stage), rows)
  c(unname(coef(model)), vcov(model))
}
own <- sapply(split(trial, trial$site), cox)
others <- cox(trial[trial$site != "A", ])
# The same test from one model, in which the target has a coefficient of its own.
both <- coxph(Surv(time, event) ~ arm + I(arm * (site == "A")) + strata(site, stage), trial)
gap <- summary(both)
values <- data.frame(
  shrunk(own[1, ], own[2, ]), others = exp(others[1]), versus_others = gap$conf.int[2, 1],
  versus_others_lower = gap$conf.int[2, 3], versus_others_upper = gap$conf.int[2, 4],
  p_versus_others = gap$coefficients[2, 5]
)
write.csv(values, "hazard_ratio.csv", row.names = FALSE, quote = FALSE)

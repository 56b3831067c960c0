# Draws a synthetic trial (trial.csv) and writes what survival and cmprsk find in it (values.csv,
# tests.csv).
# Run it in this folder: Rscript make.R. The kept files are from R 4.2.2, survival 3.5.3 and
# cmprsk 2.2.11. test_values.py has the study that each case stands for.
library(survival)
library(cmprsk)

set.seed(1)
# Visits are 13 weeks apart, so the fourth is on day 364. Visit 0 counts as day 1.
months_at <- function(visit) round(pmax(visit * 91, 1) / 30.4375, 10)
draw <- function(site, rows, rate, effects) {
  arm <- rep_len(names(effects), rows)
  stage <- sample(c("I", "II", "III"), rows, replace = TRUE)
  risk <- rate * effects[arm] * c(I = 0.6, II = 1, III = 1.8)[stage]
  ends <- cbind(runif(rows, 0, 7), ((frailty <- rexp(rows)) / risk)^1.2, rexp(rows, 0.12))
  years <- pmax(round(apply(ends, 1, min), 6), 1e-6)
  # status: 0 censored, 1 the event of interest, 2 a competing event
  status <- apply(ends, 1, which.min) - 1
  # An event is found at the next visit, and a censoring goes back to the last one.
  visit <- ifelse(status > 0, ceiling(years * 365 / 91), floor(years * 365 / 91))
  data.frame(site, arm, stage, years, days = ceiling(years * 365), months = ceiling(years * 12),
             status, visit_months = months_at(visit), marker = log(frailty))
}
trial <- rbind(
  draw("North", 330, 0.45, c(placebo = 1, low = 0.8, high = 0.6)),
  draw("East", 240, 0.25, c(placebo = 1, low = 0.9, high = 0.7)),
  draw("South", 180, 0.70, c(placebo = 1, low = 0.7, high = 0.8)),
  draw("West", 60, 0.15, c(placebo = 1, low = 0.8, high = 0))  # no events of interest on "high"
)
trial$marker <- round(trial$marker + rnorm(nrow(trial), 0, 1.5), 2)  # a prognostic covariate
write.csv(trial, "trial.csv", row.names = FALSE, quote = FALSE)
trial <- read.csv("trial.csv")

value <- function(estimand, time, arm, estimate, se = NA, lower = NA, upper = NA, p_value = NA,
                  method = "target", source = "survival") {
  data.frame(method, estimand, time, arm, source, estimate, se, lower, upper, p_value)
}
ratio <- function(estimand, time, arm, logarithm, variance) {
  value(estimand, time, arm, exp(logarithm), exp(logarithm) * sqrt(variance))
}

# One arm's Kaplan-Meier curve. The average hazard's variance adds up each step's Greenwood term.
kaplan_meier <- function(rows, times) {
  horizon <- max(times)
  fit <- survfit(Surv(time, status > 0) ~ 1, rows, conf.type = "logit")
  at <- summary(fit, times = times)
  mean <- summary(fit, rmean = horizon)$table
  risk <- 1 - at$surv[length(times)]
  seen <- fit$time <= horizon
  area_after <- rev(cumsum(rev(fit$surv[seen] * diff(c(fit$time[seen], horizon)))))
  steps <- (fit$n.event / (fit$n.risk * (fit$n.risk - fit$n.event)))[seen]
  median <- unlist(quantile(fit, 0.5))
  list(s = at$surv, se = at$std.err, at_risk = at$n.risk, rmst = mean[["rmean"]],
       rmst_se = mean[["se(rmean)"]], median = ifelse(median > horizon, NA, median),
       hazard = log(risk / mean[["rmean"]]),
       hazard_variance = sum(steps * ((1 - risk) / risk + area_after / mean[["rmean"]])^2))
}

curves <- function(control, treated, arm, times) {
  horizon <- max(times)
  a <- kaplan_meier(control, times)
  b <- kaplan_meier(treated, times)
  own <- function(k, name, arm) rbind(
    value(paste0("survival_", name), times, arm, k$s, k$se),
    value(paste0("rmst_", name), horizon, arm, k$rmst, k$rmst_se),
    value(paste0("median_", name), horizon, arm, k$median[1], NA, k$median[2], k$median[3]),
    value(paste0("at_risk_", name), horizon, arm, k$at_risk[length(times)], method = "described"))
  rbind(
    own(a, "control", ""), own(b, "treated", arm),
    value("survival_difference", times, arm, b$s - a$s, sqrt(a$se^2 + b$se^2)),
    ratio("survival_ratio", times, arm, log(b$s / a$s), (a$se / a$s)^2 + (b$se / b$s)^2),
    ratio("risk_ratio", times, arm, log((1 - b$s) / (1 - a$s)),
          (a$se / (1 - a$s))^2 + (b$se / (1 - b$s))^2),
    value("rmst_difference", horizon, arm, b$rmst - a$rmst, sqrt(a$rmst_se^2 + b$rmst_se^2)),
    ratio("rmst_ratio", horizon, arm, log(b$rmst / a$rmst),
          (a$rmst_se / a$rmst)^2 + (b$rmst_se / b$rmst)^2),
    ratio("average_hazard_ratio", horizon, arm, b$hazard - a$hazard,
          a$hazard_variance + b$hazard_variance),
    value("median_difference", horizon, arm, b$median[1] - a$median[1]))
}

# One arm's Aalen-Johansen incidence, twice. Time lost has the infinitesimal jackknife's error.
aalen_johansen <- function(rows, times) {
  horizon <- max(times)
  fit <- survfit(Surv(time, factor(status, 0:2)) ~ 1, rows, influence = TRUE)
  at <- summary(fit, times = times)
  gray <- timepoints(cuminc(rows$time, rows$status), times)
  influence <- fit$influence.pstate[, -1, 2]  # the first column is time 0
  stopifnot(ncol(influence) == length(fit$time))
  widths <- diff(pmin(c(fit$time, horizon), horizon))
  list(f = at$pstate[, 2], se = at$std.err[, 2], gray = gray$est[1, ],
       gray_se = sqrt(gray$var[1, ]), lost = summary(fit, rmean = horizon)$table[2, "rmean"],
       lost_variance = sum((influence %*% widths)^2))
}

incidence <- function(control, treated, arm, times) {
  a <- aalen_johansen(control, times)
  b <- aalen_johansen(treated, times)
  own <- function(k, estimand, arm) rbind(
    value(estimand, times, arm, k$f, k$se),
    value(estimand, times, arm, k$gray, k$gray_se, source = "cmprsk"))
  rbind(
    own(a, "incidence_control", ""), own(b, "incidence_treated", arm),
    value("incidence_difference", times, arm, b$f - a$f, sqrt(a$se^2 + b$se^2)),
    ratio("incidence_ratio", times, arm, log(b$f / a$f), (a$se / a$f)^2 + (b$se / b$f)^2),
    value("time_lost_difference", max(times), arm, b$lost - a$lost,
          sqrt(a$lost_variance + b$lost_variance)))
}

# One arm's curves within each stage, averaged over the stages of `everyone`. This adjusts for the
# strata without any model, so it is what an adjusted curve should come close to.
standardised <- function(rows, everyone, name, arm, times, competing) {
  horizon <- max(times)
  steps <- sort(unique(c(0, rows$time[rows$time <= horizon])))
  states <- 0
  for (stage in unique(everyone$stage)) {
    fit <- survfit(Surv(time, factor(status, 0:2)) ~ 1, rows[rows$stage == stage, ])
    own <- rbind(c(1, 0, 0), fit$pstate)[findInterval(steps, fit$time) + 1, ]
    stopifnot(max(fit$time) >= horizon || own[length(steps), 1] == 0)
    states <- states + mean(everyone$stage == stage) * own
  }
  at <- states[findInterval(times, steps), ]
  row <- function(estimand, time, estimate) {
    value(paste0(estimand, "_", name), time, arm, estimate, source = "standardised")
  }
  rbind(row("survival", times, at[, 1]),
        row("rmst", horizon, sum(states[, 1] * diff(c(steps, horizon)))),
        row("median", horizon, steps[states[, 1] <= 0.5][1]),
        if (competing) row("incidence", times, at[, 2]))
}

# One treated arm against the control, with follow-up cut at the horizon.
cox <- function(rows, arm, horizon, stratified, method) {
  rows <- rows[rows$arm %in% c("placebo", arm), ]
  rows$group <- paste(rows$site, if (stratified) rows$stage)
  model <- Surv(pmin(time, horizon), status == 1 & time <= horizon) ~ I(arm != "placebo") +
    strata(group)
  fit <- coxph(model, rows, ties = "efron", control = coxph.control(eps = 1e-11))
  limits <- exp(confint(fit))
  value("hazard_ratio", horizon, arm, exp(coef(fit)), exp(coef(fit)) * sqrt(vcov(fit)[1]),
        limits[1], limits[2], pchisq(survdiff(model, rows)$chisq, 1, lower.tail = FALSE), method)
}

# One treated arm and the control, with follow-up cut at the horizon.
pair_of <- function(rows, arm, horizon, stratified) {
  rows <- rows[rows$arm %in% c("placebo", arm), ]
  rows$status[rows$time > horizon] <- 0
  transform(rows, time = pmin(time, horizon), treated = as.numeric(arm != "placebo"),
            group = paste(site, if (stratified) stage))
}
exactly <- coxph.control(eps = 1e-11)
cox_at <- function(rows, log_ratio, ties = "efron") {
  coxph(Surv(time, status == 1) ~ treated + strata(group), rows, ties = ties, init = log_ratio,
        iter.max = 0, x = TRUE)
}
own_cox <- function(rows) {
  coxph(Surv(time, status == 1) ~ treated + strata(group), rows, control = exactly, x = TRUE)
}

# The score test for one slope in each site's own Kaplan-Meier curve, in the Cox model that gives
# each site its own ratio. It leaves out the sites with fewer than five events in an arm.
common_slope <- function(rows) {
  enough <- apply(tapply(rows$status == 1, rows[c("site", "treated")], sum), 1, min) >= 5
  sites <- lapply(split(rows, rows$site)[enough], function(own) {
    curve <- survfit(Surv(time, status == 1) ~ 1, own)
    own$event <- own$status == 1
    own <- survSplit(Surv(time, event) ~ ., own, cut = unique(own$time[own$event]))
    before <- c(1, curve$surv)[findInterval(own$time, curve$time, left.open = TRUE) + 1]
    transform(own, slope = treated * (1 - before))
  })
  rows <- do.call(rbind, sites)
  rows$ratios <- rows$treated * outer(rows$site, names(sites), "==")
  null <- coxph(Surv(tstart, time, event) ~ ratios + strata(group), rows, control = exactly)
  coxph(Surv(tstart, time, event) ~ ratios + slope + strata(group), rows,
        init = c(coef(null), 0), iter.max = 0)$score
}

# What a site's covariates take off the score of `fit` and off its variance, by two regressions.
explained <- function(rows, fit, stratified) {
  x <- model.matrix(if (stratified) ~marker else ~ marker + stage, rows)[, -1, drop = FALSE]
  part <- residuals(fit, "score") * (2 * rows$treated - 1)
  groups <- model.matrix(if (stratified) ~group else ~1, rows)
  slopes <- lapply(0:1, function(arm) lm(part ~ 0 + x + groups, subset = rows$treated == arm))
  own <- seq_len(ncol(x))
  slope <- coef(slopes[[1]])[own] + coef(slopes[[2]])[own]
  error <- (vcov(slopes[[1]]) + vcov(slopes[[2]]))[own, own, drop = FALSE]
  imbalance <- spread <- 0
  for (at in split(seq_len(nrow(rows)), rows$group)) {
    share <- mean(rows$treated[at])
    imbalance <- imbalance + colSums((rows$treated[at] - share) * x[at, , drop = FALSE])
    spread <- spread + length(at) * share * (1 - share) * cov(x[at, , drop = FALSE])
  }
  c(sum(slope * imbalance),
    slope %*% spread %*% slope - sum(spread * error) - imbalance %*% error %*% imbalance)
}

# The adjusted hazard ratio and log-rank test. A site with fewer than ten events is not adjusted.
adjusted <- function(rows, stratified) {
  of_ratio <- of_test <- 0
  for (own in Filter(function(own) sum(own$status == 1) >= 10, split(rows, rows$site))) {
    of_ratio <- of_ratio + explained(own, own_cox(own), stratified)
    of_test <- of_test + explained(own, cox_at(own, 0, "breslow"), stratified)
  }
  miss <- function(log_ratio) sum(residuals(cox_at(rows, log_ratio), "score")) - of_ratio[1]
  root <- uniroot(miss, c(-3, 3), tol = 1e-12)$root
  information <- 1 / vcov(cox_at(rows, root))[1]
  log_rank <- survdiff(Surv(time, status == 1) ~ treated + strata(group), rows)
  excess <- rowSums(as.matrix(log_rank$obs - log_rank$exp))[2]
  c((excess - of_test[1])^2 / (log_rank$var[1, 1] - of_test[2]), root,
    sqrt(information - of_ratio[2]) / information)
}

tests <- NULL
add_tests <- function(case, rows, arm, stratified, competing) {
  add <- function(test, method, found) {
    tests <<- rbind(tests, data.frame(case, test, method, arm, chi_square = found[1],
                                      log_ratio = found[2], se = found[3]))
  }
  target <- rows[rows$site == "North", ]
  add("proportional_hazards", "target", cox.zph(own_cox(target))$table[1, "chisq"])
  add("proportional_hazards", "overall", common_slope(rows))
  add("adjusted_log_rank", "target", adjusted(target, stratified))
  add("adjusted_log_rank", "overall", adjusted(rows, stratified))
  if (competing) add("gray", "target", with(target, cuminc(time, status, treated, group))$Tests[1])
}

follow_up <- function(rows, arm) {
  median <- quantile(survfit(Surv(time, status == 0) ~ 1, rows), 0.5)$quantile
  value("median_follow_up", NA, arm, median, method = "described")
}

case <- function(name, time, times, arms = "high", stratified = FALSE, competing = FALSE) {
  rows <- trial
  rows$time <- rows[[time]]
  if (!competing) rows$status[rows$status == 2] <- 0
  target <- rows[rows$site == "North", ]
  control <- target[target$arm == "placebo", ]
  found <- follow_up(control, "")
  for (arm in arms) {
    treated <- target[target$arm == arm, ]
    found <- rbind(found, follow_up(treated, arm),
                   cox(target, arm, max(times), stratified, "target"),
                   cox(rows, arm, max(times), stratified, "overall"))
    add_tests(name, pair_of(rows, arm, max(times), stratified), arm, stratified, competing)
    # Strata enter the working models, so the curves are then no longer Kaplan-Meier's.
    if (stratified) {
      both <- rbind(control, treated)
      found <- rbind(found, standardised(control, both, "control", "", times, competing),
                     standardised(treated, both, "treated", arm, times, competing))
    } else {
      found <- rbind(found, curves(control, treated, arm, times),
                     if (competing) incidence(control, treated, arm, times))
    }
  }
  cbind(case = name, unique(found))
}

write.csv(rbind(
  case("whole days", "days", c(90, 365, 730)),
  case("whole days, long", "days", c(200, 1000, 1900)),
  case("continuous, long", "years", c(0.5, 2.75, 5.2)),
  case("many ties", "months", c(6, 24, 48)),
  case("strata", "months", c(6, 24, 48), stratified = TRUE),
  case("three arms", "days", c(90, 365, 1000), arms = c("low", "high")),
  case("competing", "months", c(6, 24, 48), competing = TRUE),
  case("competing, continuous", "years", c(0.5, 2.75, 5.2), c("low", "high"), competing = TRUE),
  case("visits", "visit_months", c(6, 12, 36)),
  case("visits, horizon on one", "visit_months", months_at(c(2, 4, 12))),
  case("visits, strata", "visit_months", c(6, 12, 48), stratified = TRUE),
  case("visits, competing", "visit_months", c(6, 12, 36), competing = TRUE),
  case("visits, competing, strata", "visit_months", c(6, 12, 36), stratified = TRUE,
       competing = TRUE)
), "values.csv", row.names = FALSE, na = "")
write.csv(tests, "tests.csv", row.names = FALSE, na = "")

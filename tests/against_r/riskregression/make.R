# Remakes values.csv with riskRegression (2022.11.28) and survival (3.5.3): Rscript make.R
suppressMessages({library(survival); library(riskRegression)})
source("rows.R")
covariates <- ~ age + meno + size + grade + nodes + pgr + er
x <- model.matrix(covariates, rows)[, -1]
colnames(x) <- paste0("x", seq_len(ncol(x)))
each_arm <- paste0("strata(arm) * (", paste(colnames(x), collapse = " + "), ")")

# One Cox model for each arm. Like veilsurv's, its coefficients rest on follow-up to the horizon.
# `ate` reads the outcome from the model's formula, so they are then fixed in a model of all of it.
cox <- function(status, trial, horizon) {
  model <- function(status) as.formula(paste0("Surv(time, ", status, ") ~ ", each_arm))
  fixed <- coef(coxph(model(paste(status, "& time <=", horizon)), trial, ties = "breslow"))
  eval(bquote(coxph(.(model(status)), trial, ties = "breslow", init = .(fixed), iter.max = 0,
                    x = TRUE)))
}

values <- function(column, years) {
  trial <- data.frame(time = rows[[column]], death = rows$death, arm = factor(rows$hormon), x)
  times <- 365 * seq_len(years)
  propensity <- glm(reformulate(colnames(x), "arm"), binomial, trial)
  found <- ate(cox("death", trial, max(times)), propensity, cox("death == 0", trial, max(times)),
               data = trial, times = times, estimator = "AIPTW", known.nuisance = TRUE,
               verbose = FALSE)
  # veilsurv adds the variance of one more event in each arm, which is 1 / Kish's size squared.
  weights <- split(1 / ifelse(trial$arm == 1, fitted(propensity), 1 - fitted(propensity)), trial$arm)
  extra <- sapply(weights, function(w) (sum(w^2) / sum(w)^2)^2)
  arms <- with(found$meanRisk, data.frame(
    estimand = ifelse(treatment == "1", "survival_treated", "survival_control"), time,
    estimate = 1 - estimate, se, one_more_event = extra[as.character(treatment)]))
  difference <- with(found$diffRisk, data.frame(
    estimand = "survival_difference", time, estimate = -estimate, se, one_more_event = sum(extra)))
  cbind(column, years, rbind(arms, difference))
}

write.csv(rbind(values("dtime", 5), values("dtime", 10), values("untied", 10)), "values.csv",
          row.names = FALSE, quote = FALSE)

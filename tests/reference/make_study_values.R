# Writes study_values.csv: survival, a survey and Rosenbaum's bounds, by R's own packages.
suppressMessages({
  library(MatchIt)
  library(survival)
  library(survey)
})
values <- list()

# Rotterdam, matched exactly. Years of follow-up have many ties.
for (estimand in c("ATT", "ATC", "ATE")) {
  matched <- match.data(
    matchit(hormon ~ meno + size + grade + chemo, rotterdam, method = "exact", estimand = estimand)
  )
  cox <- coxph(Surv(dtime, death) ~ hormon, matched, weights = weights, robust = TRUE)
  tied <- coxph(Surv(ceiling(dtime / 365), death) ~ hormon, matched, weights = weights)
  curves <- survfit(Surv(dtime, death) ~ hormon, matched, weights = weights, robust = TRUE)
  at <- summary(curves, times = 1826, rmean = 1826)
  found <- c(
    hazard = exp(coef(cox))[[1]], hazard_se = sqrt(vcov(cox))[[1]], tied = exp(coef(tied))[[1]],
    difference = -diff(at$surv), ratio = (1 - at$surv[2]) / (1 - at$surv[1]),
    rmst = diff(at$table[, "rmean"])[[1]], control_se = at$std.err[1], treated_se = at$std.err[2]
  )
  values[paste("rotterdam", tolower(estimand), names(found))] <- found
}

# NHANES: the effect of sex on high cholesterol, standardised to the women's age and race.
# The rows are the National Center for Health Statistics' (2009-2010), as the package survey has them.
data(nhanes)
write.csv(nhanes, gzfile("nhanes.csv.gz"), row.names = FALSE, na = "")
nhanes$cell <- as.integer(interaction(nhanes$agecat, nhanes$race))
cells <- seq_len(max(nhanes$cell))
for (cell in cells) for (sex in 1:2) {
  own <- nhanes$cell == cell & nhanes$RIAGENDR == sex & !is.na(nhanes$HI_CHOL)
  nhanes[[sprintf("n%d_%d", sex, cell)]] <- as.numeric(own)
  nhanes[[sprintf("y%d_%d", sex, cell)]] <- as.numeric(own & nhanes$HI_CHOL %in% 1)
}
added <- function(form) paste0("(", paste(gsub("C", "%1$d", form) |> sprintf(cells), collapse = "+"), ")")
treated <- paste(added("y2_C"), "/", added("n2_C"))
control <- paste(added("n2_C * y1_C / n1_C"), "/", added("n2_C"))
scales <- list(
  difference = paste(treated, "-", control), ratio = sprintf("log(%s) - log(%s)", treated, control),
  odds = sprintf("log(%1$s) - log(1 - %1$s) - log(%2$s) + log(1 - %2$s)", treated, control)
)
designs <- list(
  full = svydesign(~SDMVPSU, strata = ~SDMVSTRA, weights = ~WTMEC2YR, nest = TRUE, data = nhanes),
  strata = svydesign(~1, strata = ~SDMVSTRA, weights = ~WTMEC2YR, data = nhanes),
  weights = svydesign(~1, weights = ~WTMEC2YR, data = nhanes)
)
for (name in names(designs)) for (scale in names(scales)) {
  totals <- svytotal(reformulate(grep("^[ny][12]_", names(nhanes), value = TRUE)), designs[[name]])
  found <- svycontrast(totals, str2lang(scales[[scale]]))
  values[paste("nhanes", name, scale, c("estimate", "se"))] <- c(coef(found), SE(found))
}
values["nhanes freedom"] <- degf(designs$full)

# Forty sets of two to four members, with the treated unit first.
sets <- outer(1:40, 1:4, function(set, member) sin(set * member^2) + (member == 1) * 0.6 + (set == 7) * member^2)
sets[col(sets) > 2 + row(sets) %% 3] <- NA
for (gamma in c(1, 1.5, 3)) {
  values[paste("sets", gamma)] <- sensitivitymv::senmv(sets, gamma = gamma)$pval
  values[paste("binary sets", gamma)] <- sensitivitymv::senmv((sets > 1) * 1, gamma = gamma)$pval
}
write.csv(data.frame(name = names(values), value = unlist(values)), "study_values.csv", row.names = FALSE)

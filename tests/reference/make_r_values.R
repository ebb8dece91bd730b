# Writes exact_study.csv and r_values.csv: exact matching by R's MatchIt and Matching.
# Run in this folder:  Rscript make_r_values.R   (Debian: r-cran-matchit, r-cran-matching)
suppressMessages({library(MatchIt); library(Matching)})
set.seed(1)
n <- 900
study <- data.frame(a = rbinom(n, 1, 0.5), b = sample(0:4, n, TRUE), c = sample(0:5, n, TRUE, 6:1))
study$t <- rbinom(n, 1, plogis(-1.5 + 1.2 * study$a + 0.3 * study$b - 0.2 * study$c))
study$y <- round(with(study, 3 * a + (b - 2)^2 + a * c + t * (1 + b) + (1 + a) * rnorm(n)), 4)
write.csv(study, "exact_study.csv", row.names = FALSE, quote = FALSE)

x <- as.matrix(study[c("a", "b", "c")])
values <- do.call(rbind, lapply(c("ATT", "ATC", "ATE"), function(estimand) {
  matched <- match.data(matchit(t ~ a + b + c, study, method = "exact", estimand = estimand))
  pairs <- Match(study$y, study$t, x, estimand = estimand, exact = TRUE, ties = TRUE, Var.calc = 1)
  data.frame(
    estimand = tolower(estimand),
    matchit = sprintf("%.14f", coef(lm(y ~ t, matched, weights = weights))[["t"]]),
    matching = sprintf("%.14f", pairs$est),
    se_unequal = sprintf("%.6f", pairs$se),
    se_equal = sprintf("%.6f", Match(study$y, study$t, x, estimand = estimand, exact = TRUE)$se),
    matched_rows = nrow(matched)
  )
}))
write.csv(values, "r_values.csv", row.names = FALSE, quote = FALSE)

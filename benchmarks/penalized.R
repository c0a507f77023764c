# Times one of R's fits to a CSV with the columns time, event and x0 to x9, and prints the seconds.
# Arguments: the file, and one of bam, frailty and coxph.
suppressMessages(library(survival))
suppressMessages(library(mgcv))
given <- commandArgs(trailingOnly = TRUE)
cohort <- read.csv(given[1])
numbers <- paste0("x", 0:9)

# Rows cut at 24 quantiles of the events, with a smooth of the interval's number and of each covariate.
additive <- function() {
  cuts <- unique(quantile(cohort$time[cohort$event == 1], seq(23) / 24, type = 1))
  pieces <- survSplit(cohort, cut = cuts, end = "time", event = "event", start = "from", episode = "interval")
  smooths <- c("s(interval, k = 12)", paste0("s(", numbers, ", k = 8)"))
  bam(reformulate(smooths, "event"), family = poisson, data = pieces, offset = log(time - from),
      discrete = TRUE, select = TRUE)
}
cox <- function(terms) coxph(reformulate(terms, "Surv(time, event)"), data = cohort)

fits <- list(bam = additive, frailty = function() cox(c(numbers, "frailty(g)")), coxph = function() cox(numbers))
cat(system.time(fits[[given[2]]]())[["elapsed"]])

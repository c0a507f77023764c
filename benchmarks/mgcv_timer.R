# For each name of a table that it reads, times mgcv's additive fit and prints the seconds; loops.py runs it.
suppressMessages(library(mgcv))
names <- file("stdin", "r")
while (length(name <- readLines(names, 1))) {
  cells <- read.csv(name)
  seen <- cells[cells$exposure > 0, ]
  elapsed <- system.time(bam(
    d ~ s(a, bs = "cr", k = 20) + s(t, bs = "cr", k = 100),
    data = seen, offset = log(exposure), family = poisson, discrete = TRUE
  ))[["elapsed"]]
  cat(elapsed, "\n")
  flush(stdout())
}

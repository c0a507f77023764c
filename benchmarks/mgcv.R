# Fits one mgcv specification to every table in a folder; peers.py runs it.
# Usage: Rscript mgcv.R FOLDER NAME
suppressMessages(library(mgcv))
arguments <- commandArgs(trailingOnly = TRUE)
folder <- arguments[1]
name <- arguments[2]

additive <- 's(a, bs="cr", k=20) + s(t, bs="cr", k=100)'
terms <- switch(name,
  "mgcv additive" = additive,
  "mgcv adaptive" = 's(a, bs="cr", k=20) + s(t, bs="ad", k=100, m=15)',
  "mgcv tensor" = 'te(a, t, bs="cr", k=c(10, 40))',
  "mgcv additive + interaction" = paste(additive, "+ ti(a, t, k=c(10, 25))")
)
# With discrete = TRUE the adaptive smooth often fails to converge, which would flatter us.
discrete <- name != "mgcv adaptive"

megabytes <- function(field) {
  line <- grep(field, readLines("/proc/self/status"), value = TRUE)
  as.numeric(gsub("\\D", "", line)) * 1024 / 1e6
}
fit <- function(cells) {
  seen <- cells[cells$exposure > 0, ]
  bam(as.formula(paste("d ~", terms)), data = seen, offset = log(exposure), family = poisson, discrete = discrete)
}

files <- Sys.glob(file.path(folder, "*.table"))
first <- read.csv(files[1])
before <- megabytes("VmRSS")
invisible(try(fit(first), silent = TRUE)) # also warms up
cat(megabytes("VmHWM") - before, file = file.path(folder, paste0(name, ".memory")))

for (file in files) {
  cells <- read.csv(file)
  elapsed <- system.time(model <- try(fit(cells), silent = TRUE))[["elapsed"]]
  if (inherits(model, "try-error")) {
    message(name, " failed on ", basename(file))
    writeLines(rep("nan", nrow(cells) + 1), sub("table$", name, file))
    next
  }
  # An offset given as an argument is left out of predictions, so these are hazards.
  hazard <- exp(predict(model, cells))
  writeLines(format(c(elapsed, hazard), digits = 10), sub("table$", name, file))
}

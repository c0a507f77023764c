# Fits some mgcv specifications to each row of counts; shapes.py and loops.py run it.
# Usage: Rscript mgcv_shapes.R EVENTS EXPOSURE OUT KIND
suppressMessages(library(mgcv))
files <- commandArgs(trailingOnly = TRUE)
events <- as.matrix(read.table(files[1]))
exposure <- as.matrix(read.table(files[2]))
terms <- switch(files[4],
  shapes = c('s(t, bs="cr", k=10)', 's(t, bs="cr", k=60)', 's(log(t), bs="cr", k=20)'),
  loops = c('s(t, bs="cr", k=60)', 's(t, bs="cr", k=120)')
)

hazards <- parallel::mclapply(seq_len(nrow(events)), function(row) {
  bins <- data.frame(d = events[row, ], exposure = exposure[row, ], t = seq_len(ncol(events)) - 0.5)
  seen <- bins[bins$exposure > 0, ]
  sapply(terms, function(term) {
    model <- gam(as.formula(paste("d ~", term)), poisson, seen, offset = log(exposure), method = "REML")
    exp(predict(model, bins)) # an offset given as an argument is left out of predictions
  })
}, mc.cores = parallel::detectCores())
write.table(t(do.call(cbind, hazards)), files[3], row.names = FALSE, col.names = FALSE)

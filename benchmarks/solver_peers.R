# Run one R peer for benchmarks/solver.py. solver_peers.py describes the arguments and the output.
arguments <- commandArgs(trailingOnly = TRUE)
peer <- arguments[1]
folder <- arguments[2]
if (!suppressWarnings(suppressMessages(require(peer, character.only = TRUE)))) {
  cat("absent\n")
  quit()
}

read_doubles <- function(name) {
  file <- file.path(folder, name)
  readBin(file, "double", file.size(file) / 8)
}
S <- read_doubles("S")
dim(S) <- rep(round(sqrt(length(S))), 2)
lams <- read_doubles("lams")

timed <- function(expression) {
  cat("start\n")
  flush(stdout())
  seconds <- system.time(result <- expression, gcFirst = FALSE)[["elapsed"]]
  cat("stop", seconds, "\n")
  flush(stdout())
  result
}

save_precision <- function(W, point) {
  stored <- which(W != 0)
  writeBin(c(stored - 1, W[stored]), file.path(folder, paste0("W", point - 1)))
}

if (peer == "huge") {
  # huge.glasso collects garbage twice, which on small cases costs more than solving.
  environment(huge.glasso) <- list2env(list(gc = function() NULL), parent = asNamespace("huge"))
  fit <- timed(huge.glasso(S, lambda = lams, verbose = FALSE))
  for (point in seq_along(lams)) save_precision(as.matrix(fit$icov[[point]]), point)
} else {
  # glassopath would hold every point as two dense matrices. Each start is shrunk toward S, since
  # glasso needs a feasible one.
  fit <- timed(glasso(S, lams[1]))
  save_precision(fit$wi, 1)
  for (point in seq_along(lams)[-1]) {
    w <- S + lams[point] / lams[point - 1] * (fit$w - S)
    fit <- timed(glasso(S, lams[point], start = "warm", w.init = w, wi.init = fit$wi))
    save_precision(fit$wi, point)
  }
}
cat("done\n")

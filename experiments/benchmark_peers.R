# The R side of benchmark.py. Rscript benchmark_peers.R ROW FOLDER fits one row's peer to the file
# in FOLDER, and prints the CPU seconds of the fit, its log-likelihood and the package's version.
arguments <- commandArgs(trailingOnly = TRUE)
read <- function(name) read.csv(file.path(arguments[2], name))

bdegp <- function(shapes) {
  data <- read("bdegp_sim_sample.csv.gz")
  body <- dist_translate(dist_erlangmix(shapes = shapes), offset = 0.5)
  blend <- dist_blended(list(body, dist_genpareto1(u = 1095)), breaks = list(1095), bandwidths = list(182.5))
  law <- dist_mixture(list(dist_dirac(0), blend))
  seen <- trunc_obs(data$x, tmin = -Inf, tmax = data$tmax)
  function() as.numeric(fit(law, seen, init = "fan")$logLik)
}

severity <- function(family, dispersion, cycles) {
  data <- read("gamlss_mvibig.csv")
  control <- gamlss.control(n.cyc = cycles, trace = FALSE)
  mean <- y ~ male + agecat + vehage + area_ef
  function() as.numeric(logLik(gamlss(mean, dispersion, family = family, data = data, control = control)))
}

experts <- function() {
  data <- read("lrmoe_demo.csv")
  start <- matrix(list(list(shape = 8, scale = 7), list(shape = 1.5, scale = 12)), nrow = 1)
  function() {
    FitLRMoE(data[1:4], data[5:9], matrix(0, 2, 5), matrix("gamma", 1, 2), start, print_steps = FALSE)$ll_np
  }
}

clusters <- function(family) {
  data <- read("flexcwm_students.csv")
  function() {
    capture.output(fitted <- cwm(
      weight ~ height + height_f, familyY = family, data = data, k = 2, seed = 1,
      Xnorm = as.matrix(data[c("height", "height_f")]), modelXnorm = "VVV", initialization = "kmeans"
    ))
    fitted$models[[1]]$logLik
  }
}

rows <- list(
  "bdegp-fixed" = list("reservr", function() bdegp(list(1L, 3L, 6L))),
  "bdegp-search" = list("reservr", function() bdegp(vector("list", 3))),
  "tg-lrmoe" = list("LRMoE", experts),
  "pareto" = list("gamlss", function() severity(PARETO2o(), ~1, 500)),
  "gamma" = list("gamlss", function() severity(GA(), ~ male + agecat, 20)),
  "cluster-gaussian" = list("flexCWM", function() clusters(gaussian())),
  "cluster-gamma" = list("flexCWM", function() clusters(Gamma(link = "log")))
)
package <- rows[[arguments[1]]][[1]]
if (!requireNamespace(package, quietly = TRUE)) quit(status = 3)
suppressMessages(library(package, character.only = TRUE))
job <- rows[[arguments[1]]][[2]]()
times <- c()
while (length(times) < 7 && sum(times) < 5) {
  set.seed(1)
  times <- c(times, sum(system.time(reached <- suppressWarnings(job()))[1:2]))
}
cat(sprintf(
  '{"seconds": %.4f, "first": %.4f, "log_likelihood": %.4f, "version": "%s"}\n',
  median(times), times[1], reached, as.character(packageVersion(package))
))

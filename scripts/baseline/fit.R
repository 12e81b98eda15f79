# Usage: Rscript fit.R full|composite STUDY_DIR...
# Fits the five models of open_scr.cpp to each study on one core, and prints a line of JSON for each fit.
# Needs Debian's r-base-dev, r-cran-tmb, r-cran-rcppeigen and r-cran-jsonlite. The first call compiles.
suppressMessages({library(TMB); library(jsonlite)})
args <- commandArgs(TRUE)
composite <- args[1] == "composite"
cpu <- function() sum(proc.time()[1:2])

here <- dirname(sub("--file=", "", grep("--file=", commandArgs(), value = TRUE)))
source_file <- file.path(here, "open_scr.cpp")
build <- file.path(tools::R_user_dir("open_scr", "cache"), tools::md5sum(source_file))
library_file <- dynlib(file.path(build, "open_scr"))
if (!file.exists(library_file)) {
  dir.create(build, recursive = TRUE, showWarnings = FALSE); file.copy(source_file, build)
  call <- sprintf("TMB::compile('%s/open_scr.cpp', '-O2 -g0', framework = 'TMBad', safebounds = FALSE)", build)
  system2("Rscript", c("-e", shQuote(call)), stdout = FALSE)
}
dyn.load(library_file)

for (folder in args[-1]) {
  read <- function(name) read.csv(file.path(folder, paste0(name, ".csv")))
  cells <- read("cells"); detectors <- read("detectors"); effort <- read("effort")
  encounters <- read("encounters"); states <- read("states")
  occasions <- sort(unique(effort$occasion)); animals <- sort(unique(encounters$individual))
  T <- length(occasions); J <- nrow(detectors); n <- length(animals)
  surveys <- km <- matrix(0, T, J)
  at <- cbind(match(effort$occasion, occasions), match(effort$detector, detectors$detector))
  surveys[at] <- effort$surveys; km[at] <- effort$effort
  counts <- matrix(0L, (n + 1) * T, J)
  row <- match(encounters$individual, animals) + (n + 1) * (match(encounters$occasion, occasions) - 1)
  counts[cbind(row, match(encounters$detector, detectors$detector))] <- encounters$count
  all <- rbind(cbind(0:(T - 1), matrix(0L, T, J)), cbind(rep(0:(T - 1), each = n + 1), counts))
  key <- do.call(paste, as.data.frame(all)); distinct <- !duplicated(key)
  history <- matrix(match(key[-(1:T)], key[distinct]) - 1L, n + 1, T)
  known <- matrix(0L, n + 1, T)
  known[cbind(match(states$individual, animals), match(states$occasion, occasions))] <- match(states$state, c("present", "away"))

  for (model in 1:5) {
    data <- list(
      model = model, composite = as.integer(composite), surveys = surveys, log_effort = log(km + 1) - mean(log(km + 1)),
      distance2 = outer(detectors$x, cells$x, "-")^2 + outer(detectors$y, cells$y, "-")^2,
      weight = cells$area / sum(cells$area), records = all[distinct, -1], record_occasion = all[distinct, 1],
      record_count = tabulate(history[history >= T] + 1, sum(distinct)), history = history, known = known)

    by_occasion <- composite || model == 5
    start <- list(beta0 = -2.5, log_sigma = log(12), beta1 = 0.3, logit_phi = rep(0, T - 1), logit_eta = rep(-1, T - 2),
                  logit_gamma = -log(T:1), log_size = if (by_occasion) rep(5.5, T) else c(5, rep(3.7, T - 1)))
    fixed <- c(if (model == 4) c("log_sigma", "beta1"), if (model %in% c(3, 5)) "logit_eta",
               if (model == 5) "logit_phi", if (model == 5 || !composite) "logit_gamma")
    map <- lapply(start[fixed], function(x) factor(x * NA))

    t0 <- cpu()
    objective <- MakeADFun(data, start, map = map, DLL = "open_scr", silent = TRUE)
    optimum <- nlminb(objective$par, objective$fn, objective$gr, control = list(eval.max = 1e4, iter.max = 1e4))
    t1 <- cpu()
    report <- suppressWarnings(sdreport(objective))
    result <- list(nll = optimum$objective, N_super = sum(report$value[names(report$value) == "N_super"]),
                   cpu_fit = t1 - t0, cpu_se = cpu() - t1)
    cat(toJSON(result, digits = NA, auto_unbox = TRUE, na = "null"), "\n")
    FreeADFun(objective)
  }
}

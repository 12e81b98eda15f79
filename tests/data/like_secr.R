# Stands in for the three functions of secr that fit_in_secr.R calls, with the likelihood of Borchers & Efford (2008).
library <- function(...) NULL

read_traps <- function(file, names) {
  words <- read.table(file, row.names = 1, colClasses = "character")
  slash <- c(which(unlist(words[1, ]) == "/"), ncol(words) + 1)[1]
  covariates <- type.convert(words[-(1:slash)], as.is = TRUE)
  stopifnot(ncol(covariates) == length(names))
  numbers <- as.matrix(type.convert(words[1:(slash - 1)], as.is = TRUE))
  list(xy = numbers[, 1:2, drop = FALSE], usage = numbers[, -(1:2), drop = FALSE], covariates = setNames(covariates, names))
}

read.capthist <- function(captfile, trapfile, detector, binary.usage, covnames, trapcovnames) {
  lines <- read.table(captfile, colClasses = "character")
  stopifnot(!binary.usage, ncol(lines) == 4 + length(covnames))
  Map(function(own, file) {
    traps <- read_traps(file, trapcovnames)
    own <- own[own$V2 != "NONE", ]
    survey <- as.integer(own$V3)
    counts <- table(own$V2, factor(abs(survey), seq_len(ncol(traps$usage))), factor(own$V4, rownames(traps$xy)))
    stopifnot(sum(counts) == nrow(own))
    last <- tapply(ifelse(survey < 0, -survey, Inf), own$V2, min)
    list(traps = traps, counts = counts, last = last, detector = detector)
  }, split(lines, as.numeric(lines$V1)), trapfile)
}

read.mask <- function(file, spacing, ...) structure(read.table(file, ...), hectares = spacing^2 / 1e4)

# (animal, point), for one survey. `hazard` is (detector, point), for one unit of usage.
log_chances <- function(counts, usage, hazard, detector, binomial) {
  total <- usage * hazard
  seen <- switch(if (binomial) "binomial" else detector,
    binomial = log(-expm1(-hazard)) + hazard,
    proximity = log(-expm1(-total)) + total,
    count = log(total),
    multi = sweep(log(total), 2, log(expm1(colSums(total)) / colSums(total)), "+")
  )
  sweep(counts %*% ifelse(is.finite(seen), seen, -800), 2, colSums(total))
}

secr.fit <- function(captures, mask, detectfn, model, binomN = 0, details = list()) {
  stopifnot(detectfn == "HHN")
  terms <- function(which, data) model.matrix(model[[which]][-2], data)
  sessions <- factor(seq_along(captures))
  of_density <- lapply(sessions, function(session) terms(1, cbind(mask, session)))
  of_rate <- lapply(captures, function(own) terms(2, own$traps$covariates))
  part <- rep(1:3, c(ncol(of_density[[1]]), ncol(of_rate[[1]]), 1))
  fixed <- if (length(details)) details$fixedbeta else NA * part
  stopifnot(length(fixed) == length(part))
  betas <- function(free) split(replace(fixed, is.na(fixed), free), part)
  nll <- function(free) {
    beta <- betas(free)
    -sum(mapply(function(own, density, rate) {
      animals <- exp(density %*% beta[[1]]) * attr(mask, "hectares")
      squared <- outer(own$traps$xy[, 1], mask$x, "-")^2 + outer(own$traps$xy[, 2], mask$y, "-")^2
      hazard <- exp(c(rate %*% beta[[2]]) - squared / (2 * exp(2 * beta[[3]])))
      logs <- 0
      for (survey in seq_len(ncol(own$traps$usage))) {
        counts <- matrix(own$counts[, survey, ], nrow(own$counts))
        logs <- logs + c(survey <= own$last) * log_chances(counts, own$traps$usage[, survey], hazard, own$detector, binomN == 1)
      }
      sum(log(exp(logs) %*% animals)) - sum(animals * -expm1(-colSums(rowSums(own$traps$usage) * hazard)))
    }, captures, of_density, of_rate, SIMPLIFY = TRUE))
  }
  start <- replace(0 * part, match(1:3, part), c(-7, -3, 9))
  best <- nlminb(start[is.na(fixed)], nll, control = list(rel.tol = 1e-13))
  beta <- betas(best$par)
  expected <- sapply(of_density, function(density) sum(exp(density %*% beta[[1]])) * attr(mask, "hectares"))
  writeLines(format(c(beta[[2]][1], exp(beta[[3]]), expected), digits = 10), "answer.txt")
  list(coefficients = unlist(beta))
}

source("fit_in_secr.R")

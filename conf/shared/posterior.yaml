# @package _global_
prior: null  # for intervals=posterior: prior.sigma=[8,12] is a 95% range; or a family, like prior.phi=beta(8,2)
chains: 8  # for intervals=posterior
draws: 250  # of each chain, and so many more each time that they are not yet enough
max_draws: 2000  # of each chain, at which it gives up

"""How likely a run's parameters are, given its curve: the errors of each experiment, and priors."""

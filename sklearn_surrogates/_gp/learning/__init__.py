"""Learning the hyperparameters: their likelihood, and the search for its maximum."""

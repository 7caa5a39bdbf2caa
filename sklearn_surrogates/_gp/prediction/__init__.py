"""The process given its data and its hyperparameters."""

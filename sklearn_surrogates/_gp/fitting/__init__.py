"""From observations to a `Process`, for each kind of Kriging."""

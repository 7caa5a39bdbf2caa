"""Finding a model's structure in the data: candidates, the choice among them, and outliers."""

"""Each model's prediction as expressions: once for all languages, and in the model's own terms."""

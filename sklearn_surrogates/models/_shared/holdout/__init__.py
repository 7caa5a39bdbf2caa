"""What the models outside Kriging share: they tune, and size their std, on held-out rows."""

"""What the models outside Kriging share: they tune, and calibrate, on held-out rows."""

"""The estimators: each validates, scales, and calls the mathematics. Import them from the top."""

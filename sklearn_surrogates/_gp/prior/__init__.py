"""What is assumed before any data: correlations, the matrices made of them, and trends."""

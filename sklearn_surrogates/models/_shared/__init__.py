"""What the estimators share. Nothing here imports one of them."""

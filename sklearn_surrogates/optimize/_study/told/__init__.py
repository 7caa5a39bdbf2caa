"""Reading what a user or a function tells: checked, paired and brought to one shape."""

"""What endangers an estimate, in words."""

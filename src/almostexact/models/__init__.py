"""Flexible models of the outcome and of the treatment. They are plain arrays, so they can be saved."""

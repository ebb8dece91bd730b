"""From codes and a loss to main groups."""

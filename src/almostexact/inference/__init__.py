"""From matches and an outcome to weights, effects and intervals."""

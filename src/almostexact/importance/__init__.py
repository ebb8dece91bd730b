"""From holdout rows or fixed weights to a loss function."""

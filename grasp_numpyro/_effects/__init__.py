"""Effects of terms and variables: curves, contrasts and marginal effects."""

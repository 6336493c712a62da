"""The soak run behind scripts/soak."""

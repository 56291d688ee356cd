"""Finding poses."""

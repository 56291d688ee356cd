"""Feature maps, the encoders that make them, and queries."""

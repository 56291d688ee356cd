"""The 2D codec."""

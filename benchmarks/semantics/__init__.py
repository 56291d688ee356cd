"""The semantic head, and selecting objects."""

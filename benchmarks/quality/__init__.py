"""The scores of trained scenes."""

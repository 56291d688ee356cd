"""The `nht` command."""

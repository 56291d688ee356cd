"""What is trained, saved and drawn: the primitives and their decoder."""

"""Making a scene smaller, with fewer primitives and with fewer bits for each, by training on its own pictures."""

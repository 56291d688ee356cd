"""The files that hold a scene or a run."""

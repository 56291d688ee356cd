"""The generated demo scene. Its ray tracer shares no code with the rasteriser, so it can serve as ground truth."""

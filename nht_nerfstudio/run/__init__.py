"""How a run comes to be. ns-train, the benchmarks and the tests all start one through this package.

settings.py    `resolve` turns what the user asked for into every setting, by way of presets.py and budget.py.
reading.py     `open_capture` places a capture's cameras and seed points, and reads no photo yet.
capture.py     `RunCapture` decodes the photos, and measures what they show.
depths.py      `depths_for` gives photos their depth maps.
run.py         `Run` starts or resumes a `Fit`, and feeds it. `start_run` does all of the above in one call.
reporting.py   Scores a scene, and writes a finished run's report.
"""

"""The project's measurements. `python -m benchmarks` lists them, and docs/contributing.md says how to add one."""

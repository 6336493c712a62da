"""Each module has `run(bench) -> Findings`."""

"""What all subjects share: listing them, running them beside another commit, timing, training and result files."""

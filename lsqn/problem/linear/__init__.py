"""What is done with linear constraints before and during a run."""

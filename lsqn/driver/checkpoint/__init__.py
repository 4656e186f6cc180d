"""Saving a run and resuming it. docs/how-to/checkpoints.md describes the format."""

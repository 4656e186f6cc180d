"""Saving a run and resuming it. docs/checkpoints.md describes the format."""

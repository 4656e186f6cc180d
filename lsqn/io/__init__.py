"""Files: the readers of A and b, one format a module, and safe writing."""

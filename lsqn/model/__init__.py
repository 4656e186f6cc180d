"""What the user gave, as one `Model`, and the maps from a model to a simpler one."""

"""How a run ends: the rule for each verdict, the evidence for it, and the cause of a stall."""

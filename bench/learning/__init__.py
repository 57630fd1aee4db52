"""Learning with robust gradients, beside the usual alternatives."""

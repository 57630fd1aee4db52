"""Training with simulated senders, one of which may be faulty."""

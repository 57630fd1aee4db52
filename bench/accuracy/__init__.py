"""The default beside every rival, on simulated and real data."""

"""The causal twins of the offline networks, which a stream runs."""

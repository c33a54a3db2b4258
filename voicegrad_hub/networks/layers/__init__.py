"""The blocks that the networks are made of."""

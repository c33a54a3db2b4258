"""The networks, and the config that shapes them."""

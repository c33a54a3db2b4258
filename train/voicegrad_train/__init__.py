"""Training and evaluation. The `voicegrad-train` command is the only public surface."""

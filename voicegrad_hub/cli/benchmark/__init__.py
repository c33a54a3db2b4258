"""`voicegrad benchmark`."""

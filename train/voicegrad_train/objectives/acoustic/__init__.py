"""What the acoustic model, the pitch tracker and the mel enhancer learn from."""

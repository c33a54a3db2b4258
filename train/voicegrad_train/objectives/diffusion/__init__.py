"""What the denoiser, the paper's U-Net and the annealer learn from."""

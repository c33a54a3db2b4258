"""The networks that give a sampler its ε_θ: the denoiser, the paper's U-Net and the annealer."""

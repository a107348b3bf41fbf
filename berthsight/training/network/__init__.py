"""Training the region network. Only this package needs PyTorch."""

"""Training and decoding on whole directories, with the embedded search."""

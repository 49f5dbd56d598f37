"""Training, adapting and decoding on whole directories and tables, with the embedded search."""

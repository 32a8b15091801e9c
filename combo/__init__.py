"""Train HMM speech recognisers in PyTorch, and combine them."""

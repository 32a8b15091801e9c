"""HMM topology, the tying tree, and the compilation of training and decoding graphs."""

"""The parts that each of five papers adds. ``combo.methods`` has their experiments.

A paper's modules start with the name of its method, and the first of them has the citation.

- ``bagging`` averages models of subsets of the data, and restructures the average to any size.
- ``exponential`` adds the phone posteriors of sparse representations to Gaussian mixtures.
- ``feature_bootstrap`` trains several acoustic features as streams on one tree.
- ``tandem`` combines features by a neural network.
- ``word_graph`` unites and rescores the word graphs of continuous and discrete models.
"""

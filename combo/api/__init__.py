"""The Python interface to whole jobs: loading a corpus, training, evaluating and sharing.

The verbs of the command line are thin layers over these calls.
"""

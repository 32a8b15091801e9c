# Your own data: root holds train/, test/ and perhaps dev/, lexicon.txt and lm.arpa.
name: folder
root: ???

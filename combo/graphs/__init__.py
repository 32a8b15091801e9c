"""HMMs, the tying tree, and the compilation of training and decoding graphs.

A decoding graph is Kaldi's HCLG, and the parts correspond as follows.

====================  =======================================================================
Kaldi                 Here
====================  =======================================================================
words.txt             ``vocabulary.Vocabulary``, which holds the pronunciations too
G                     ``grammar.Grammar``, or a transcript's chain of words
L                     ``compiler.spell_out`` and ``compiler.allow_silence``
C                     ``compiler.add_context``
H, with self-loops    ``compiler.expand_hmms``, or ``ctc.expand_ctc`` for a CTC model
HCLG.fst              ``fsa.Graph``
mkgraph.sh            ``compiler.GraphCompiler.decoding_graph``
compile-train-graphs  ``compiler.GraphCompiler.training_graphs``
topo                  ``combo.config.topology.Topology``
TransitionModel       ``hmm.Hmm``, whose *transitions* serve as transition-ids do
tree                  ``tree.Tree``, which ``combo.training.tree_building`` grows
pdf-class             a *distribution* of a phone
pdf-id                a *tied state*
====================  =======================================================================

L, C and H are never built as transducers. Each is a function that expands the arcs of an acceptor,
and so there is no composition, no determinisation and no disambiguation symbol. An arc of the
result is labelled with a tied state, and carries its transition and any word beside that.
"""

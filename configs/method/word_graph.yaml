defaults:
  - /word_graph_schema@_here_
  - _self_

_target_: combo.methods.word_graph.run

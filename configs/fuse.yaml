defaults:
  - fuse_schema
  - app
  - _self_

inputs: ??? # [a.ctm,b.ctm,c.ctm], or lattices or N-best lists; the best recogniser first
out: ??? # the CTM file to write
fusion: rover # or, on lattices: union, consensus, frame_wer or nbest_rover
vote: frequency # or by confidence: average, maximum or share

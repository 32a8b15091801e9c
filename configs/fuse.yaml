defaults:
  - fuse_schema
  - app
  - _self_

inputs: ??? # [a.ctm,b.ctm,c.ctm], the best recogniser first
out: ??? # the CTM file to write
fusion: rover
vote: frequency # or by confidence: average, maximum or share

"""Each stage on a GPU and on the CPU, with made-up speech so that no corpus is needed."""

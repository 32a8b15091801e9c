"""What ``combo gpu`` runs: each kernel and stage on a GPU, against the same work on the CPU.

``synthetic`` makes up a recogniser and its speech, so that no corpus is needed. ``stages`` has the
work, ``comparison`` runs it on both devices, and ``kernels`` checks the Triton kernels one by one.
"""

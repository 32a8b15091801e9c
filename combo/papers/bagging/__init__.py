"""Cui, Xue, Dognin, Chaudhari and Zhou, "Acoustic modeling with bootstrap and restructuring for
low-resourced languages"."""

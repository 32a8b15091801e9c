"""Settings of the methods, apart from their code so that ``--help`` need not import torch.

``method=NAME`` has a module ``NAME`` here, with a dataclass ``NameConfig``.
"""

"""The command line: a module for each verb, whose ``run`` function takes the verb's settings.

``main`` chooses the verb, ``combo.config.overrides`` turns the other words into its settings, and
``help`` explains those. ``sweeps`` gives each job of a sweep a folder.
"""

"""The quoting and checking of a command line, which ``combo.config.overrides`` defines."""

from combo.config.overrides import quote_arguments, to_dataclass

__all__ = ["quote_arguments", "to_dataclass"]

"""``python -m combo`` is the ``combo`` command."""

from combo.cli.main import main

if __name__ == "__main__":
    main()

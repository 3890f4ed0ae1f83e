"""``python -m terasolve``."""

from terasolve.cli import main

if __name__ == "__main__":
    main()

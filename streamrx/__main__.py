"""`python -m streamrx`."""

from streamrx.cli import main

if __name__ == "__main__":
    main()

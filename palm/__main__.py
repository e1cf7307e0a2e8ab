"""Run the command line as `python -m palm`."""

from palm._cli import main

if __name__ == "__main__":
    main(prog_name="palm")

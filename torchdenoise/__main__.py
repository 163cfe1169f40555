"""The command line as a process of its own."""

import gc

from torchdenoise.cli import main


def run() -> None:
    try:
        main(prog_name="torchdenoise")
    finally:
        # Otherwise Python spends longer collecting PyTorch's objects at exit than most images take.
        gc.freeze()


if __name__ == "__main__":
    run()

"""`changen train`, as a script for `accelerate launch`."""

import sys

from changen.cli.app import main

if __name__ == "__main__":
    main(["train", *sys.argv[1:]])

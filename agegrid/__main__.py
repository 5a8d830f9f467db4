import sys

from agegrid.cli import command

sys.exit(command())

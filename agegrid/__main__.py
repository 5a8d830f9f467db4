import sys

from agegrid.cli import main

sys.exit(main())

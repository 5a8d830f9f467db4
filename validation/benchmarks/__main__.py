import sys

from validation.benchmarks import main

sys.exit(main())
